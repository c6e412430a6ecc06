"""The race: our search, its ablations and its peers, on cost to the answer.

Usage: python benchmarks/race DATA_DIRECTORY OUT_DIRECTORY [--quick] [--problems A,B]

It writes runs.json, report.md and regret.png. Each run has one core to itself. Problems that
runs.json already holds are not run again.
"""

import argparse
import json
import multiprocessing
import sys
import warnings
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import methods
import problems
import report

from botorch_boop.threads import cores, limited_threads

PROBLEMS = {}


def job(key):
    name, method, multiple, seed = key
    rows, converged = methods.run(PROBLEMS[name], method, seed, multiple)
    return dict(zip(report.KEYS, key, strict=True)) | {"rows": rows, "converged": converged}


def race(name, pool, seeds, pilot, own_seeds):
    """Each peer's best effort is chosen on the first seeds, and then runs on the rest."""
    problem = PROBLEMS[name]
    keys = [(name, m, k, s) for m in methods.PEERS for k in problem.efforts for s in range(pilot)]
    runs = pool.map(job, keys, 1)
    keys = [(name, "BOOP", 1, s) for s in range(own_seeds)]
    keys += [(name, "Random", 1, s) for s in range(seeds)]
    for method in methods.PEERS:
        best = min(problem.efforts, key=partial(report.pilot_score, runs, method))
        keys += [(name, method, best, s) for s in range(pilot, seeds)]
    if name in report.ABLATED:
        keys += [(name, m, 1, s) for m in methods.ABLATIONS for s in range(seeds)]
    if name == "medium" and seeds > 5:
        keys = [(name, m, 1, 0) for m in methods.PUBLISHED] + keys
    return runs + pool.map(job, keys, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "--quick", action="store_true", help="two seeds on the ridge and the bridge"
    )
    parser.add_argument("--problems", type=lambda text: text.split(","))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    saved = args.out / "runs.json"
    runs = json.loads(saved.read_text()) if saved.exists() else []
    for name in args.problems or (["ridge", "bridge"] if args.quick else problems.BUILDERS):
        if any(run["problem"] == name for run in runs):
            continue
        PROBLEMS[name] = problems.BUILDERS[name](args.data)
        seeds, pilot = (2, 1) if args.quick else (5, 2) if name in problems.COSTLY else (20, 2)
        with multiprocessing.get_context("fork").Pool(cores()) as pool:
            runs += race(name, pool, seeds, pilot, 2 if args.quick else 20)
        saved.write_text(json.dumps(runs, default=float))
        print(name, "is done", flush=True)
    (args.out / "report.md").write_text(report.tables(runs) + methods.proposal_times())
    report.curves(runs).savefig(args.out / "regret.png", dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with limited_threads():
        methods.warm_up()
        main()
