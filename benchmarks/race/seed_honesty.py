"""With shared seeds: is "converged" true, what does sharing save, and what if it is useless?"""

import numpy as np
from report import table
from searches import always, geometric_mean, pooled, searches
from seeded import NOISES, Noise, quadratic, seeded

HILLS = ("logit3", "weibull", "student")


def cases(noise):
    return {hill: always(seeded(hill, noise)) for hill in HILLS}


def row(label, runs, apart=None):
    converged, own = runs["converged"], runs["seconds"] - runs["in the objective"]
    cells = [label, f"{runs['right'].sum()} of {converged.sum()}", (~converged).sum()]
    cells += [f"{runs[name][converged].mean():.3f}" for name in ("regret", "expected")]
    cells += [f"{geometric_mean(2 * runs['items']):,.0f}"]
    cells += ["" if apart is None else f"{geometric_mean(runs['items'] / apart['items']):.2f}"]
    cells += [f"{np.median(own):.1f} + {np.median(runs['in the objective']):.1f}"]
    print(cells, flush=True)
    return cells


def main(args):
    seeds, rows, groups = range(200, 200 + args.seeds), [], []
    for label, noise in NOISES.items():
        groups.append(pooled(searches(cases(noise), seeds, common_seeds=True).values()))
        is_useless = label == "not shared"
        apart = pooled(searches(cases(noise), seeds).values()) if is_useless else None
        rows.append(row(label.capitalize(), groups[-1], apart))
    wide = {"wide": always(quadratic(30, Noise(offset=0.3, tilt=0.05, waves=0.05)))}
    groups.append(searches(wide, seeds, common_seeds=True)["wide"])
    rows += [row("A quadratic in 30", groups[-1]), row("**All those**", pooled(groups))]
    header = ["Noise", "Right, of those converged", "Other endings", "Mean regret", "Expected"]
    return table([*header, "First items", "Over seeds apart", "Own + objective's seconds"], rows)
