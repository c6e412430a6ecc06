import json
import pickle
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.optimize
import scipy.stats
import torch

from botorch_boop import EarlyStopping, load_result
from botorch_boop.cli import main
from botorch_boop.cli.arguments import parser
from botorch_boop.programs.program import Program, ProgramError

START = """
import itertools, os, random, subprocess, sys, time
given = dict(word.rsplit("=", 1) for word in sys.argv[1:] if "=" in word)
a, rng = float(given["a"]), random.Random(given["seed"])
"""
HILL = """
total = 0
for n in itertools.count(1):
    total += rng.gauss(SIGN * 10 * (a - 2) ** 2, 0.1)
    print("working")
    print("boop:", total / n, 0.1 / n**0.5, 10 * n)
"""
FAMILY = """
child = subprocess.Popen(["sleep", "100"], start_new_session=True)
with open(sys.argv[1], "a") as file:
    print(os.getpid(), child.pid, file=file)
"""


def python(code, *arguments):
    return [sys.executable, "-S", "-c", START + code, *map(str, arguments)]


def items(code, *arguments, timeout=None):
    return Program(python(code, *arguments), ["a"], timeout)(torch.tensor([1.5]), 7)


def survivors(path):
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids, deadline = list(map(int, path.read_text().split())), time.monotonic() + 10
    assert pids
    while any(map(alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.01)
    return list(filter(alive, pids))


@pytest.fixture
def boop(capsys):
    def run(*args):
        status = main(["run", "--json", *map(str, args)])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else None, err

    return run


def test_a_search_downhill_with_failures_workers_and_files(boop, tmp_path):
    code = 'if a < 1.5: sys.exit("burn_in went wrong")' + HILL.replace("SIGN", "1")
    options = ["--minimize", "--workers", 2, "--out", tmp_path, "--x0", "a=1"]
    out, err = boop("--bound", "a=0.5:5:log", *options, "--", *python(code))
    assert out["params"]["a"] == pytest.approx(2, abs=0.1)
    assert f"{out['failures']} of {out['evaluations']} evaluations failed" in err
    assert "status 1; its error output ends: burn_in went wrong" in err
    assert {"history.csv", "progress.png", "summary.json"} <= {p.name for p in tmp_path.iterdir()}
    assert list(items("print('boop: 1 1')")) == [(1, 1, 1)]  # Later programs are not stopped.


def test_a_journal_resumes_its_own_command_only(boop, tmp_path):
    options = ["--bound", "a=0:5", "--journal", tmp_path / "j", "--"]
    first, _ = boop(*options, *python(HILL.replace("SIGN", "-1")))
    again, _ = boop(*options, *python(HILL.replace("SIGN", "-1")))
    assert first["params"]["a"] == pytest.approx(2, abs=0.1)
    assert again["value"] == first["value"]
    assert "another model" in boop(*options, *python(HILL.replace("SIGN", "-2")))[1]


def test_no_shell_sees_the_words(tmp_path):
    word = f"$(touch {tmp_path}/x); *"
    code = f"assert sys.argv[1:] == [{word!r}, 'a=1.5', 'seed=7']; print('boop: 1 0.1')"
    assert list(items(code, word)) == [(1, 0.1, 1)]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("boop: 1 2\nboop:3 1", [(1, 2, 1), (3, 1, 2)]),
        ("50%\r boop: 1.5D+01 2 30\r\nnot boop: 4", [(15, 2, 30)]),
        ("boop: 1\nboop: 2 NA 9\n", [(2, np.nan, 9)]),
        ("boop: NaN Inf 5 -3 0.5", [(np.nan, np.inf, 5, [-3], [0.5])]),
    ],
)
def test_lines_become_items(printed, expected):
    np.testing.assert_equal(list(items(f"sys.stdout.write({printed!r})")), expected)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("print('boop: 1 9'); 1 / 0", "status 1; its error output ends: .*ZeroDivisionError"),
        ("os.kill(os.getpid(), 9)", "the signal Killed"),
        ("print('value 3')", "without a line.*its output ends: value 3"),
        ("print('boop: 1,5')", "'1,5' is not a number"),
        ("print('boop: 1 2 3 4')", "1 slopes and their 1 errors"),
        ("print('boop: 1 -2')", "negative"),
        ("print('boop: -Inf 1')", "is -inf"),
        ("print('boop: 1 9 5'); print('boop: 1 9 5')", "must grow"),
        ("print('boop: ' + '1' * 2_000_000)", "is no estimate"),
    ],
)
def test_a_failure_names_its_point_and_its_cause(code, cause):
    with pytest.raises(ProgramError, match=f"at a=1.5, .*{cause}"):
        list(items(code))


@pytest.mark.parametrize(
    ("code", "effort"),
    [
        ("print('boop: NaN 1 50')", 50),
        ("print('boop: 1 9 20'); print('boop: NA NA 50')", 50),
        ("print('boop: 1 9 20'); print('boop: -Inf 1 50')", 50),
        ("print('boop: 1 9 50'); 1 / 0", 50),
        ("print('boop: 1 NA 50'); 1 / 0", 50),
        ("print('boop: 1'); print('boop: 2'); 1 / 0", 2),
        ("print('boop: 1 9 50'); print('boop: 1 9 20')", 50),
        ("print('boop: 1 9 50'); print('boop: 1 9 Inf')", 50),
        ("1 / 0", 0),
    ],
)
def test_a_failure_has_the_effort_that_was_reported(code, effort):
    with pytest.raises(ProgramError) as failure:
        list(items(code))
    assert pickle.loads(pickle.dumps(failure.value)).effort == effort


def test_a_hang_has_the_effort_that_was_reported():
    with pytest.raises(ProgramError, match="no estimate in") as failure:
        list(items("print('boop: 1 NA 50'); time.sleep(100)", timeout=2))
    assert failure.value.effort == 50


def test_a_hang_ends_the_whole_family(tmp_path):
    code = "import signal; signal.signal(15, signal.SIG_IGN)" + FAMILY + "while True: print('hm')"
    with pytest.raises(ProgramError, match=r"no estimate in 1 s .*hm hm"):
        list(items(code, tmp_path / "pids", timeout=1))
    assert survivors(tmp_path / "pids") == []


def test_stopping_early_ends_the_whole_family(tmp_path):
    stream = items(FAMILY + "print('boop: 1 1'); time.sleep(100)", tmp_path / "pids")
    next(stream)
    stream.close()
    assert survivors(tmp_path / "pids") == []


def test_a_flood_does_not_fill_memory():
    code = "for _ in range(100): os.write(1, b'x' * 10**6); os.write(2, b'y\\n' * 10**5)"
    tracemalloc.start()
    try:
        assert list(items(code + "\nprint('\\nboop: 1 1')")) == [(1, 1, 1)]
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["--", "no-such-program"], "not a program that can be run"),
        ([], "name the program"),
        (["--bound", "a=1:2", "--", "true"], "names a twice"),
        (["--", *python("sys.exit('no data')")], "its error output ends: no data"),
    ],
)
def test_bad_commands_are_named(boop, args, cause):
    assert cause in boop("--bound", "a=0:5", *args)[1]


@pytest.mark.slow
@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 2), (signal.SIGTERM, 1)])
def test_an_interruption_leaves_nothing_running(tmp_path, number, workers):
    pids = tmp_path / "pids"
    command = [sys.executable, "-m", "botorch_boop.cli", "run", "--bound", "a=0:5"]
    command += [f"--workers={workers}", "--", *python(FAMILY + "time.sleep(100)", pids)]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)) as search:
        while search.poll() is None and not (
            pids.exists() and pids.read_text().count("\n") == workers
        ):
            time.sleep(0.05)
        search.send_signal(number)
        assert search.wait(30) == 130
    assert survivors(pids) == []


def test_gradients_reach_the_search(boop, tmp_path):
    code = """
x = [float(given[name]) for name in "abcdef"]
print("boop:", -sum((v - 1) ** 2 for v in x), 0, 1, *(2 - 2 * v for v in x), *[0] * 6)
"""
    bounds = [f"--bound={name}=-5:5" for name in "abcdef"]
    out, _ = boop(*bounds, "--journal", tmp_path / "j", "--", *python(code))
    assert out["value"] > -0.05
    first = load_result(tmp_path / "j").history[0]
    assert first.gradient.tolist() == pytest.approx((2 - 2 * first.x).tolist())


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is not installed")
@pytest.mark.slow
def test_the_example_in_r_finds_the_maximum_by_quadrature(boop):
    counts = np.array([0, 3, 1, 7, 2, 0, 4, 12, 1, 2, 5, 0, 3, 9, 1, 2, 6, 1, 0, 4])[:, None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)

    def exact(x):
        chances = scipy.stats.poisson.pmf(counts, np.exp(x[0] + x[1] * nodes))
        return np.log(chances @ weights / weights.sum()).sum()

    script = Path(__file__).parents[2] / "examples" / "poisson.R"
    out, _ = boop("--bound", "mu=-1:3", "--bound", "sigma=0.1:2:log", "--", "Rscript", script)
    top = -scipy.optimize.minimize(lambda x: -exact(x), [1, 1]).fun
    # In two dimensions the regret is exponential. It is over 0.05 in 3% of runs, and so over 0.15
    # in 0.003%.
    assert exact(list(out["params"].values())) > top - 0.15
    assert out["value"] == pytest.approx(exact(list(out["params"].values())), abs=4 * out["stderr"])


def test_intervals_and_a_posterior_with_their_files(capsys, tmp_path):
    options = ["--bound", "a=0:5", "--minimize", "--intervals", "--posterior", "--json"]
    program = python(HILL.replace("SIGN", "1"))
    assert main(["run", *options, "--out", str(tmp_path), "--", *program]) == 0
    summary, sd = json.loads(capsys.readouterr().out), 20**-0.5
    posterior = summary["posterior"]
    assert summary["intervals"]["a"] == pytest.approx([2 - 1.96 * sd, 2 + 1.96 * sd], abs=0.03)
    assert posterior["params"]["a"]["sd"] == pytest.approx(sd, rel=0.1)
    exact = np.log((2 * np.pi) ** 0.5 * sd / 5)
    assert posterior["log_evidence"] == pytest.approx(
        exact, abs=4 * posterior["log_evidence_stderr"]
    )
    written = {path.name for path in tmp_path.iterdir()}
    assert written >= {"profiles.csv", "profiles.png", "posterior_draws.csv", "posterior.png"}


@pytest.mark.filterwarnings("default::botorch_boop.SearchWarning")
def test_a_linear_constraint_and_an_open_bound(capsys):
    options = ["--bound", "a=-inf:inf", "--plausible", "a=-9:-8", "--constraint", "2*a + 1 <= 4"]
    code = "assert a < 1.5\n" + HILL.replace("SIGN", "-1")
    assert main(["run", *options, "--json", "--", *python(code)]) == 0
    out, err = capsys.readouterr()
    assert (json.loads(out)["params"]["a"], json.loads(out)["failures"]) == (
        pytest.approx(1.5, abs=0.01),
        0,
    )
    assert "lies on the constraint 2*a + 1 <= 4" in err


@pytest.mark.parametrize("text", ["a*a <= 1", "a = 1", "b < 1", "0 < a < 1", "a - a < 1", "a <"])
def test_a_constraint_that_cannot_be_read_is_refused(text, capsys):
    assert main(["run", "--bound", "a=0:5", "--constraint", text, "--", "true"]) == 1
    assert f"--constraint {text!r}" in capsys.readouterr().err


def test_a_silent_program_ends_when_we_are_killed(tmp_path):
    code = "print(os.getpid(), file=open(sys.argv[1], 'a'), flush=True); time.sleep(100)"
    reader = (
        "from botorch_boop.programs.process import Process; import sys; "
        "list(Process(sys.argv[1:], b'boop:').lines())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", reader, *python(code, pids := tmp_path / "a", "a=1", "seed=1")]
    ) as us:
        while not (pids.exists() and pids.read_text()):
            assert us.poll() is None
            time.sleep(0.01)
        us.kill()
    assert survivors(pids) == []


def test_a_child_in_a_group_of_its_own_ends_when_we_are_killed(tmp_path):
    code = FAMILY + "time.sleep(0.3); print('boop: 1'); time.sleep(100)"
    reader = (
        "from botorch_boop.programs.process import Process; import os, sys; "
        "next(Process(sys.argv[1:], b'boop:').lines()); os.kill(os.getpid(), 9)"
    )
    program = python(code, pids := tmp_path / "a", "a=1", "seed=1")
    subprocess.run([sys.executable, "-c", reader, *program], check=False)
    assert survivors(pids) == []


def test_a_program_under_a_wrapper_has_time_to_clean_up(tmp_path):
    code = """
import signal
def clean(*_):
    time.sleep(0.2)
    open(sys.argv[1], "a").write("clean")
    os._exit(0)
signal.signal(signal.SIGTERM, clean)
print("boop: 1 1 1")
time.sleep(100)
"""
    wrapped = ["sh", "-c", '"$@"; true', "sh", *python(code, tmp_path / "a")]
    next(stream := Program(wrapped, ["a"])(torch.tensor([1.5]), 7))
    stream.close()
    assert (tmp_path / "a").read_text() == "clean"


def test_an_infinite_error_means_not_yet():
    stream = items("print('boop: 3 Inf 1'); print('boop: 2 0.001 5')")
    assert EarlyStopping(tolerance=0.01).read(stream)[:3] == (2, 0.001, 5)


@pytest.mark.slow
def test_parameters_may_have_the_names_of_our_own_columns(boop, tmp_path):
    names = ["value", "evaluation", "draw"]
    code = f"print('boop:', -sum((float(given[k]) - 1) ** 2 for k in {names}) * 9, 0)"
    bounds = [word for name in names for word in ("--bound", f"{name}=-2:4")]
    out, _ = boop(
        *bounds, "--intervals", "--posterior", "--out", tmp_path, "--", *python(code, "a=1")
    )
    assert out["params"]["value"] == pytest.approx(1, abs=0.1)
    for path in tmp_path.glob("*.csv"):
        header = path.read_text().splitlines()[0].split(",")
        assert len(set(header)) == len(header), path


@pytest.mark.parametrize(
    "words", ["bvar --horizon 100000", "bvar --draws 100000000", "sde --substeps 1000000"]
)
def test_a_size_past_its_limit_is_refused_before_anything_is_loaded(words, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(words.split())
    assert "above the limit of" in capsys.readouterr().err


@pytest.mark.slow
def test_common_seeds_reach_the_program_and_the_journal(boop, tmp_path):
    journal, program = tmp_path / "run.jsonl", python(HILL.replace("SIGN", "-1"))
    summary, _ = boop("--bound", "a=0:5", "--common-seeds", "--journal", journal, "--", *program)
    seeds = [e.seed for e in load_result(journal).history]
    assert summary["params"]["a"] == pytest.approx(2, abs=0.07)
    assert len(set(seeds)) < len(seeds) - 4


def test_integers_and_choices(boop, tmp_path):
    code = """
n, bonus = int(given["n"]), {"relu": 0, "tanh": 1}[given["act"]]
print("boop:", bonus - 10 * (a - 2) ** 2 + 3 * n - 0.2 * n * n, 0)
"""
    bounds = [f"--bound={each}" for each in ("a=0:5", "n=1:9:int", "act=relu,tanh")]
    options = ["--x0", "a=1,n=2,act=relu", "--constraint", "n<6", "--intervals", "--out", tmp_path]
    with warnings.catch_warnings(action="ignore"):  # The optimum lies on the constraint.
        out, _ = boop(*bounds, *options, "--", *python(code))
    assert out["params"] == {"a": pytest.approx(2, abs=0.1), "n": 5, "act": "tanh"}
    assert out["param_stderr"] == {"a": pytest.approx(20**-0.5, rel=0.1), "n": None, "act": None}
    assert "tanh" in (tmp_path / "history.csv").read_text()
    assert "such as n, act" in boop(*bounds, "--posterior", "--", *python(code))[1]
    assert "a choice" in boop(*bounds, "--constraint", "act<=1", "--", *python(code))[1]
