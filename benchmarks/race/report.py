"""From the race's runs to its tables and its figure."""

import math
import statistics

import numpy as np
from matplotlib.figure import Figure
from methods import ABLATIONS, GOAL, PEERS, PUBLISHED
from problems import HELD_OUT

KEYS = ("problem", "method", "multiple", "seed")
ABLATED = ("ridge", "multimodal", "medium", "bridge")
COUNT, EFFORT, SECONDS, ESTIMATING, REGRET = range(5)


def select(runs, problem, method, multiple=None):
    """A method's runs; by default at the effort that has the most seeds, which is its best."""
    own = [r for r in runs if (r["problem"], r["method"]) == (problem, method)]
    multiples = [r["multiple"] for r in own]
    multiple = multiple or max(multiples, key=multiples.count, default=None)
    return [np.array(r["rows"]) for r in own if r["multiple"] == multiple]


def regrets(traces, column):
    """Every cost at which anything changed, and each run's regret there. It lasts after its end."""
    grid = np.unique(np.concatenate([rows[:, column] for rows in traces]))
    places = [np.searchsorted(rows[:, column], grid, "right") for rows in traces]
    return grid, np.array(
        [np.r_[np.inf, t[:, REGRET]][i] for t, i in zip(traces, places, strict=True)]
    )


def crossing(grid, curve):
    above = np.nonzero(~(curve < GOAL))[0]
    return grid[0] if len(above) == 0 else np.r_[grid, np.inf][above[-1] + 1]


def arrival(traces, column=EFFORT):
    """The cost from which the median regret stays below the goal."""
    grid, table = regrets(traces, column)
    return crossing(grid, np.median(table, 0))


def interval(traces):
    """An 80% bootstrap interval for `arrival`."""
    (grid, table), rng = regrets(traces, EFFORT), np.random.default_rng(0)
    draws = [crossing(grid, np.median(rng.choice(table, len(table)), 0)) for _ in range(200)]
    return np.quantile(draws, [0.1, 0.9], method="nearest")


def pilot_score(runs, method, multiple):
    """Fewest runs that miss, and then least effort; if all miss, the least regret."""
    traces = select(runs, runs[0]["problem"], method, multiple)
    costs = np.array([arrival([rows]) for rows in traces])
    if np.isinf(costs).all():
        return len(costs), np.median([rows[-1, REGRET] for rows in traces])
    return int(np.isinf(costs).sum()) * (np.median(costs) == np.inf), np.median(
        costs[costs < np.inf]
    ) / np.isfinite(costs).mean()


def number(x, digits=0):
    return f"{x:,.{digits}f}" if math.isfinite(x) else "never"


def table(header, rows):
    return (
        "".join(
            f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows]
        )
        + "\n"
    )


def tables(runs):
    names = list(dict.fromkeys(r["problem"] for r in runs))
    costs, summary, endings, all_ratios = [], [], [], []
    for name in names:
        label = f"{name} (held out)" if name in HELD_OUT else name
        own = {m: select(runs, name, m) for m in ("BOOP", *PEERS, "Random", *PUBLISHED)}
        for method, traces in ((m, t) for m, t in own.items() if t):
            multiples = [
                r["multiple"] for r in runs if (r["problem"], r["method"]) == (name, method)
            ]
            effort = f", {max(multiples, key=multiples.count)}×" if method in PEERS else ""
            low, high = map(number, interval(traces))
            near = np.median([np.r_[t[t[:, REGRET] < 0.5, COUNT], np.inf][0] for t in traces])
            missed = f"{sum(not t[-1, REGRET] < GOAL for t in traces)} of {len(traces)}"
            cells = [
                f"{number(arrival(traces))} ({low} to {high})",
                number(arrival(traces, SECONDS), 2),
            ]
            costs.append([label, method + effort, *cells, number(near), missed])
        ours, last = own["BOOP"], np.array([t[-1] for t in own["BOOP"]])
        ratios = [
            arrival(ours, c) / min(arrival(own[m], c) for m in PEERS) for c in (EFFORT, SECONDS)
        ]
        share = np.median(last[:, ESTIMATING] / last[:, SECONDS])
        summary.append(
            [label, *(f"{r:.2f}" if r else "no peer arrives" for r in ratios), f"{share:.0%}"]
        )
        all_ratios.append(ratios[0])
        said = np.array(
            [r["converged"] for r in runs if (r["problem"], r["method"]) == (name, "BOOP")]
        )
        right = f"{(last[said, REGRET] < GOAL).sum()} of {said.sum()}"
        endings.append(
            [
                label,
                *(
                    number(np.median(last[:, c]), int(c == SECONDS))
                    for c in (COUNT, EFFORT, SECONDS)
                ),
                right,
            ]
        )
    # A problem on which no peer arrives would make the mean 0, so it is left out.
    mean = statistics.geometric_mean([r for r in all_ratios if r > 0] or [math.nan])
    summary.append(["geometric mean", f"{mean:.2f}", "", ""])
    ablated = [name for name in names if name in ABLATED]
    seeds = {name: len(select(runs, name, next(iter(ABLATIONS)))) for name in ablated}
    ablations = [
        [m, *(_ablation(select(runs, n, m)[: seeds[n]]) for n in ablated)]
        for m in ("BOOP", *ABLATIONS)
    ]
    return (
        table(
            [
                "Problem",
                "Effort, over the best peer's",
                "Seconds, likewise",
                "Our time in the estimator",
            ],
            summary,
        )
        + table(
            [
                "Problem",
                "Method",
                "Effort (80% interval)",
                "Seconds",
                "Evaluations to 0.5",
                "Never arrive",
            ],
            costs,
        )
        + table(["Problem", "Evaluations", "Effort", "Seconds", "Converged, and right"], endings)
        + table(["Search", *ablated], ablations)
    )


def _ablation(traces):
    whole, missed = (
        np.median([t[-1, EFFORT] for t in traces]),
        sum(t[-1, REGRET] >= GOAL for t in traces),
    )
    return f"{number(arrival(traces))}; {number(whole)}; {missed}"


def curves(runs):
    """Median regret against effort, and below that against seconds."""
    names = list(dict.fromkeys(r["problem"] for r in runs))
    figure = Figure((2.2 * len(names), 5), layout="constrained")
    grid_of_axes = figure.subplots(2, len(names), sharey=True, squeeze=False)
    for row, (column, unit) in zip(
        grid_of_axes, [(EFFORT, "effort"), (SECONDS, "seconds")], strict=True
    ):
        for axes, name in zip(row, names, strict=True):
            for method in ("BOOP", *PEERS, "Random"):
                grid, values = regrets(select(runs, name, method), column)
                axes.loglog(
                    grid,
                    np.median(values, 0).clip(3e-3),
                    label=method,
                    linewidth=2 if method == "BOOP" else 1,
                )
            axes.axhline(GOAL, color="black", linewidth=0.5)
            axes.set(xlabel=unit, title=name if column == EFFORT else None, ylim=(2e-3, 300))
            axes.tick_params(which="minor", labelbottom=False)
        row[0].set_ylabel("median regret")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure
