"""`boop run`: maximise any program that prints estimates."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import signal
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from botorch_boop.cli import inference
from botorch_boop.cli.inequality import Inequality
from botorch_boop.cli.output import Folder
from botorch_boop.cli.report import Rows, finite, note, report, summarise
from botorch_boop.cli.running import search_options
from botorch_boop.inference.posterior import require_continuous, require_size
from botorch_boop.inference.prior import Prior
from botorch_boop.programs.program import Program
from botorch_boop.search.result import Result, as_text, in_words
from botorch_boop.search.run import maximize, minimize
from botorch_boop.space.space import Space

_FAILURES_SHOWN = 3
_CUT_OFF = "interrupted", "failing"


def run(args: Namespace) -> str:
    start = time.perf_counter()
    command = args.program[args.program[:1] == ["--"] :]
    names = [name for name, _ in args.bound]
    if os.name != "posix":
        raise ValueError("boop run needs Linux or macOS; on Windows, use WSL")
    if not command:
        raise ValueError("name the program last, as in boop run --bound a=0:5 -- Rscript fit.R")
    if args.scheduler is None and shutil.which(command[0]) is None:
        hint = f"; write ./{command[0]}, or start with its interpreter" * Path(command[0]).is_file()
        raise ValueError(f"{command[0]} is not a program that can be run{hint}")
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"--bound names {name} twice")
    where: dict[str, Any] = {
        "plausible": dict(args.plausible),
        "constraints": [Inequality(text, names) for text in args.constraint],
    }
    space = Space(dict(args.bound), **where)
    if args.posterior:
        require_continuous(space)  # What it would refuse is refused before the search.
        Prior(None, space)
        require_size(space.dimension, gradients=True)
    if args.intervals and len(space.discrete_names) == space.dimension:
        raise ValueError("--intervals needs a parameter that is no integer and no choice")
    choices = [p.name for p in space.parameters if p.choices]
    for each in where["constraints"]:
        for name in (name for name in choices if each.A[0, names.index(name)]):
            raise ValueError(f"--constraint cannot count with {name}, which is a choice")
    folder = None if args.out is None else Folder(args.out, [args.journal, *command])
    digest = hashlib.sha256(json.dumps(command).encode()).hexdigest()[:16]
    program, bounds, region, posterior = (
        Program(command, names, args.timeout),
        dict(args.bound),
        None,
        None,
    )
    with _ending_cleanly(), search_options(args, ThreadPoolExecutor) as options:
        options |= {"label": f"run, command {digest}", "max_effort": args.max_effort, **where}
        options |= {"common_seeds": args.common_seeds, "by_name": True}
        search = minimize if args.minimize else maximize
        limits = {"tolerance": args.tolerance, "budget": args.budget}
        result = search(program, bounds, x0=args.x0, **limits, **options)
        summary = summarise(result) | {"failures": _show_failures(result)}
        try:
            if args.intervals and result.reason not in _CUT_OFF:
                region, more = inference.region_after(result, program, args.level, options)
                summary |= more | {"effort": summary["effort"] + region.effort}
            if args.posterior and result.reason not in _CUT_OFF:
                posterior = inference.posterior_after(result, program, bounds, None, options)
                summary["posterior"] = inference.summarise_posterior(posterior, args.level)
                summary["effort"] += posterior.effort
        except KeyboardInterrupt:
            summary["reason"] = "interrupted"
    summary |= {"stderr": finite(result.stderr), "seconds": time.perf_counter() - start}
    report(summary, _rows(summary, result.stderr), as_json=args.json)
    if folder is not None:
        folder.summary(summary)
        folder.search(result)
        if region is not None:
            inference.save_region(folder, region, summary)
        if posterior is not None:
            inference.save_posterior(folder, posterior, args.level)
    return (
        "interrupted" if posterior and posterior.reason == "interrupted" else str(summary["reason"])
    )


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Take a kill or a closed terminal as Ctrl-C, since no signal to us reaches the programs."""
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) == signal.SIG_DFL:  # Under nohup it is not.
                    signal.signal(number, signal.default_int_handler)
                    undo.callback(signal.signal, number, signal.SIG_DFL)
        yield


def _show_failures(result: Result) -> int:
    causes = [str(each.cause).splitlines()[0] for each in result.history if each.failed]
    if causes:
        note(f"boop: warning: {len(causes)} of {len(result.history)} evaluations failed")
    for cause in causes[:_FAILURES_SHOWN]:
        note(f"  {cause.removeprefix('ProgramError: ')}")
    return len(causes)


def _rows(summary: dict[str, Any], stderr: float) -> Rows:
    plain = [(name, as_text(value, 6)) for name, value in summary["params"].items()]
    return [
        *(inference.interval_rows(summary) if "intervals" in summary else plain),
        ("value", f"{summary['value']:.8g} ± {stderr:.2g}"),
        *(
            ("another hill", f"{each['value']:.6g} at {in_words(each['params'])}")
            for each in summary["other_hills"]
        ),
        ("search", f"{summary['reason']}, {summary['evaluations']} evaluations"),
        ("spent", f"an effort of {summary['effort']:,.6g}, {summary['seconds']:.1f} s"),
        *inference.posterior_rows(summary, "flat within the bounds, on the scales searched"),
    ]
