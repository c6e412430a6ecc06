import itertools
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from race.hills import HILLS, stream
from race.sloped import sloped

from botorch_boop import Optimizer, SearchWarning, load_result, maximize

# Many of these searches are cut short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:the search did not converge")

BOX = {"a": (0.01, 10.0, "log"), "b": (0.0, 1.0)}
JOURNALS = Path(__file__).with_name("journals")  # Written by releases; never regenerate them.
VERSION_1 = JOURNALS / "v1.jsonl"


def objective(x, seed):
    if x[1] > 0.8:
        raise ValueError("too large")
    rng, total = np.random.default_rng(seed), 0.0
    for n in itertools.count(1):
        total += rng.normal(-5 * math.log(x[0]) ** 2 - 40 * (float(x[1]) - 0.4) ** 2, 0.2)
        yield total / n, 0.2 / n**0.5, n


def stopping_after(count, calls):
    def interrupted(x, seed):
        if len(calls) == count:
            raise KeyboardInterrupt
        calls.append(seed)
        return objective(x, seed)

    return interrupted


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.jsonl"


@pytest.fixture
def written(path):
    maximize(objective, BOX, seed=0, max_evaluations=5, journal=path)
    return path


@pytest.mark.parametrize("first", [3, 7])
def test_an_interrupted_search_resumes_as_if_it_never_was(path, first):
    calls = []
    with pytest.warns(SearchWarning, match="best so far"):
        part = maximize(stopping_after(first, calls), BOX, seed=0, max_evaluations=10, journal=path)
    assert (part.reason, len(part.history)) == ("interrupted", first)
    assert (load_result(path).reason, load_result(path).value) == ("unfinished", part.value)
    resumed = maximize(stopping_after(99, calls), BOX, max_evaluations=10, journal=path)
    whole = maximize(objective, BOX, seed=0, max_evaluations=10)
    assert len(calls) == 11
    again = maximize(stopping_after(0, []), BOX, max_evaluations=10, journal=path)
    for result in (resumed, again, load_result(path)):
        assert [e.value for e in result.history] == pytest.approx(
            [e.value for e in whole.history], rel=0, abs=0, nan_ok=True
        )
        assert (str(result), result.params) == (str(whole), whole.params)


def with_keys_reversed(raw):
    flipped = (json.loads(x, object_pairs_hook=lambda p: dict(p[::-1])) for x in raw.splitlines())
    return "\n".join(map(json.dumps, flipped)).encode()


@pytest.mark.parametrize(
    "save",
    [
        lambda raw: raw.replace(b"\n", b"\r\n"),
        lambda raw: raw.replace(b"\n", b"\r"),
        lambda raw: b"\xef\xbb\xbf" + raw,
        with_keys_reversed,
    ],
    ids=["crlf", "cr", "bom", "keys"],
)
def test_a_journal_saved_by_another_tool_resumes_whole(written, save):
    before = load_result(written)
    written.write_bytes(save(written.read_bytes()))
    assert load_result(written).params == before.params
    maximize(stopping_after(2, []), BOX, max_evaluations=6, journal=written)
    after = load_result(written)
    assert (after.history[:5], len(after.history)) == (before.history, 6)


def test_a_torn_last_line_is_dropped(written):
    whole = written.read_bytes()
    written.write_bytes(whole + b'{"type": "evalu')
    with pytest.warns(SearchWarning, match="torn"):
        maximize(objective, BOX, seed=0, max_evaluations=6, journal=written)
    assert written.read_bytes().startswith(whole)
    assert len(load_result(written).history) == 6


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        (lambda raw: raw.replace(b'"number": 1', b'"number": 8'), {}, "line 3 .* checksum"),
        (lambda raw: raw.replace(b'"number": 1', b"\0\0"), {}, "line 3 .* not JSON"),
        (lambda raw: raw.replace(b'"version": 4', b'"version": 5'), {}, "newer"),
        (lambda raw: b"date,price", {}, "not a journal"),
        (lambda raw: raw + b'{"ty', {"bounds": {**BOX, "b": (0, 2)}}, "other bounds"),
        (lambda raw: raw, {"label": "Sweden"}, "other data"),
    ],
)
def test_a_refusal_leaves_the_file_untouched(written, change, settings, cause):
    written.write_bytes(raw := change(written.read_bytes()))
    with pytest.raises(ValueError, match=cause):
        maximize(objective, **{"bounds": BOX, **settings}, journal=written)
    assert written.read_bytes() == raw


def test_a_second_writer_is_refused_but_a_reader_is_not(written):
    with Optimizer(BOX, journal=written):
        assert len(load_result(written).history) == 5
        with pytest.raises(ValueError, match="another search is writing"):
            Optimizer(BOX, journal=written)
    Optimizer(BOX, journal=written).close()


def test_a_start_that_failed_everywhere_is_tried_again(path):
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        maximize(lambda x, seed: 1 / 0, BOX, seed=0, journal=path)
    result = maximize(objective, BOX, seed=0, max_evaluations=8, journal=path)
    assert load_result(path).history == result.history
    assert result.history == maximize(objective, BOX, seed=0, max_evaluations=8).history


def test_a_warm_start_is_recorded_once_and_is_free(path):
    earlier = maximize(objective, BOX, seed=1, max_evaluations=8)
    for most in (1, 2):
        result = maximize(
            objective, BOX, seed=0, warm_start=earlier.history, max_evaluations=most, journal=path
        )
    assert [e.number for e in result.history] == [None] * 8 + [0, 1]
    assert result.history[8].forecast is not None


def test_a_warm_start_from_a_wider_box():
    with pytest.warns(SearchWarning, match="1 points of the warm start lie outside"):
        assert len(Optimizer(BOX, warm_start=[([1, 2], 0.0), ([1, 0.5], 0.0)]).history) == 1


def test_version_1_opens_whole_and_resumes(path):
    """The fixture was written by the first release, and must never be regenerated."""
    _, *rows, last = map(json.loads, VERSION_1.read_text("utf-8").splitlines())
    result = load_result(VERSION_1)
    assert (result.x.tolist(), result.value, result.stderr) == (
        last["x"],
        last["value"],
        last["stderr"],
    )
    assert [(e.x.tolist(), e.status, e.cause) for e in result.history] == [
        (r["x"], r["status"], r["cause"]) for r in rows
    ]
    shutil.copy(VERSION_1, path)
    resumed = maximize(objective, BOX, journal=path)
    assert resumed.history[: len(rows)] == result.history
    assert resumed.params == pytest.approx({"a": 1, "b": 0.4}, abs=0.15)


@settings(derandomize=True, database=None, max_examples=40, deadline=None)
@given(
    told=st.lists(
        st.tuples(st.floats(0, 1), st.floats(), st.none() | st.floats(0, 1e300), st.text()),
        max_size=4,
    ),
    keep=st.floats(0, 1),
)
def test_any_history_cut_anywhere_keeps_its_whole_lines(tmp_path_factory, told, keep):
    path = tmp_path_factory.mktemp("cut") / "search.jsonl"
    with Optimizer({"a": (0, 1)}, journal=path) as writer:
        writer.tell([0.5], 0.0)
        for x, value, stderr, cause in told:
            writer.tell([x], value, stderr, cause=cause)
    raw = path.read_bytes()
    path.write_bytes(raw[: (size := int(keep * len(raw)))])
    whole = max(raw[: size + 1].count(b"\n") - 1, 0)
    with warnings.catch_warnings(action="ignore"), Optimizer({"a": (0, 1)}, journal=path) as reader:
        assert reader.history == writer.history[:whole]
        reader.tell([0.1], 1.0)
    assert len(load_result(path).history) == whole + 1


# For each line of input, a copy of this process searches until it is killed.
KILLED = """
import os, sys
from botorch_boop import maximize
def objective(x, seed):
    print(seed, flush=True)
    return -float((x - 0.3).square().sum()), 1.0
settings = {"seed": 0, "tolerance": 1e-9, "max_evaluations": 4000}
for _ in sys.stdin:
    if os.fork() == 0:
        print(os.getpid(), flush=True)
        maximize(objective, [[0] * 3, [1] * 3], journal=sys.argv[1], **settings)
        os._exit(0)
    os.wait()
    print("ended", flush=True)
"""


@pytest.mark.slow
def test_twenty_kills_lose_nothing(path):
    rng, started = np.random.default_rng(0), []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLED, path], **pipes) as run:
        for _ in range(20):
            print(file=run.stdin, flush=True)
            pid, lines = int(run.stdout.readline()), iter(run.stdout.readline, "ended\n")
            seeds = [next(lines), next(lines)]
            time.sleep(rng.uniform(0, 0.15))
            os.kill(pid, signal.SIGKILL)
            seeds += lines
            # Only the evaluation that was under way may be run again.
            assert not set(seeds) & set(started[:-1])
            started = list(dict.fromkeys(started + seeds))
            with warnings.catch_warnings(action="ignore"):
                assert len(load_result(path).history) >= len(started) - 1


def test_a_search_that_the_first_release_finished_stays_finished(path):
    shutil.copy(JOURNALS / "v1_converged.jsonl", path)
    before = load_result(path)
    again = maximize(stopping_after(0, []), BOX, journal=path)
    assert (again.reason, again.value, again.history) == ("converged", before.value, before.history)
    assert again.expected_regret < before.tolerance


@pytest.mark.rate(0.9)
def test_a_search_that_the_first_release_ended_short_goes_on(path):
    shutil.copy(JOURNALS / "v1_short.jsonl", path)
    height, bounds = HILLS["rare_event"]
    assert height(load_result(path).x.numpy()) < -0.5
    assert height(maximize(partial(stream, height, 0.3), bounds, journal=path).x.numpy()) > -0.1


@pytest.mark.slow
def test_a_long_search_resumes_between_two_fits(path):
    def noisy(x, seed):
        return -float((x - 0.5).square().sum()) * 50 + np.random.default_rng(seed).normal(0, 3), 3.0

    for most in (67, 75):
        resumed = maximize(noisy, BOX, seed=0, max_evaluations=most, journal=path)
    assert resumed.history == maximize(noisy, BOX, seed=0, max_evaluations=75).history


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("state", ["short", "converged"])
def test_version_2_opens_whole_and_resumes(path, state, gradients):
    shutil.copy(JOURNALS / f"v2_{state}{'_gradients' * gradients}.jsonl", path)
    height, bounds = HILLS["logit3"]
    objective = partial(sloped, "logit3", 0.3, 0.5) if gradients else partial(stream, height, 0.3)
    before = load_result(path)
    assert len(before.history) == path.read_text("utf-8").count('"type": "evaluation"')
    after = maximize(objective, bounds, journal=path)
    assert after.history[: len(before.history)] == before.history
    assert (after.history == before.history) == (state == "converged")
    assert (after.reason, height(after.x.numpy()) > -0.1) == ("converged", True)
    assert load_result(path).history == after.history
