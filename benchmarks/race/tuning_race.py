"""Tuning a network and a controller: our search against Optuna's samplers, for equal runs."""

import time
from functools import partial

import numpy as np
import optuna
from experiments import EXPERIMENTS
from heats import in_parallel
from report import table
from searches import geometric_mean

from botorch_boop import maximize
from estimators import Replicated

SCORING = range(2**31, 2**31 + 300)
# A regret this small counts as nothing, since the best known point is only the best answer.
SLACK = 1e-4


def ours(experiment, seed):
    objective = Replicated(experiment.run)
    settings = {"budget": experiment.budget, "by_name": True, "seed": seed, "progress": False}
    return maximize(objective, experiment.bounds, **settings).params


def suggested(trial, name, side):
    if isinstance(side[0], str):
        return trial.suggest_categorical(name, side)
    suggest = trial.suggest_int if "int" in side else trial.suggest_float
    return suggest(name, *side[:2], log="log" in side)


def by_optuna(sampler, runs, experiment, seed):
    """On shared seeds. TPE has the pruner, and a pruned trial gives its mean, as Optuna advises."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng, spent, whole = np.random.default_rng(seed), 0, []
    seeds, is_tpe = rng.integers(2**31, size=runs).tolist(), sampler == "TPE"
    study = optuna.create_study(
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True)
        if is_tpe
        else optuna.samplers.GPSampler(seed=seed),
        pruner=optuna.pruners.WilcoxonPruner() if is_tpe else optuna.pruners.NopPruner(),
    )
    while spent + runs <= experiment.budget:
        trial, scores = study.ask(), []
        params = {name: suggested(trial, name, side) for name, side in experiment.bounds.items()}
        for i in rng.permutation(runs).tolist():
            scores.append(experiment.run(params, seeds[i]))
            trial.report(scores[-1], i)
            if len(scores) < runs and trial.should_prune():
                break
        else:
            whole.append((np.mean(scores), params))
        study.tell(trial, np.mean(scores))
        spent += len(scores)
    return max(whole, key=lambda each: each[0])[1]


def run(method, experiment, seed):
    start, params = time.perf_counter(), method(experiment, seed)
    seconds = time.perf_counter() - start
    return np.mean([experiment.run(params, each) for each in SCORING]), seconds


def main(args):
    rows, seeds = [], range(100, 100 + args.seeds)
    for name, experiment in EXPERIMENTS.items():
        methods = {"Ours": ours}
        for sampler, counts in (("TPE", experiment.for_tpe), ("GP", experiment.for_gp)):
            methods |= {f"{sampler}, {n} runs": partial(by_optuna, sampler, n) for n in counts}
        jobs = [(method, experiment, seed) for method in methods.values() for seed in seeds]
        runs = np.reshape(in_parallel(run, jobs), (len(methods), len(seeds), 2))
        print("the best score is", best := runs[..., 0].max())
        for label, (scores, seconds) in zip(methods, runs.transpose(0, 2, 1), strict=True):
            regrets = np.median(best - scores), geometric_mean(best - scores + SLACK)
            rows.append([name, label, *(f"{r:.4f}" for r in regrets), f"{np.median(seconds):.1f}"])
            print(rows[-1], flush=True)
    return table(["Experiment", "Method", "Median regret", "Geometric mean", "Seconds"], rows)
