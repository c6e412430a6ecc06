import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def modules_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_by(path):
    return {name.split(".")[0] for name in modules_imported_by(path)}


FLOORS = [
    "threads",
    "tables",
    "doubts",
    "items",
    "reasons",
    "evaluation",
    "models",
    "stopping",
    "acquisition",
    "space",
    "engine",
    "programs",
    "search",
    "inference",
    "plots",
    "ax",
    "cli",
]


def test_each_floor_uses_only_those_below_it():
    package = ROOT / "botorch_boop"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        floor = FLOORS.index(Path(path.relative_to(package).parts[0]).stem)
        ours = [name for name in modules_imported_by(path) if name.startswith("botorch_boop.")]
        assert [name for name in ours if FLOORS.index(name.split(".")[1]) > floor] == [], path
        assert [name for name in ours if name.split(".")[-1].startswith("_")] == [], path


def test_the_engine_knows_no_goal_and_no_surrogate():
    """The order of the floors keeps the goals from it."""
    paths = (ROOT / "botorch_boop" / "engine").rglob("*.py")
    used = {name for path in paths for name in modules_imported_by(path)}
    models = {name.split(".")[2] for name in used if name.startswith("botorch_boop.models.")}
    assert models == {"constraints", "estimates", "lattice", "scales"}
    assert not any(name.startswith(("botorch.", "botorch_boop.acquisition")) for name in used)


def test_no_two_modules_import_each_other():
    paths = [*(ROOT / "botorch_boop").rglob("*.py"), *(ROOT / "estimators").rglob("*.py")]
    uses = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): {
            name.rpartition(".")[0] for name in modules_imported_by(path)
        }
        for path in paths
    }
    graphlib.TopologicalSorter(uses).prepare()
    assert "estimators.bvar.draws" in uses["estimators.bvar.model"]


def test_estimators_know_nothing_of_botorch():
    used = {name for path in (ROOT / "estimators").rglob("*.py") for name in imported_by(path)}
    assert "torch" in used
    assert not used & {"botorch", "botorch_boop", "gpytorch"}


def test_only_the_command_line_imports_estimators():
    package = ROOT / "botorch_boop"
    users = [path for path in package.rglob("*.py") if "estimators" in imported_by(path)]
    assert {path.relative_to(package).parts[0] for path in users} == {"cli"}


def test_help_does_not_import_torch():
    code = (
        "import sys, botorch_boop.cli as c; c.parser().format_help(); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


PUBLIC = ["botorch_boop", "botorch_boop.plots", "botorch_boop.ax", "estimators"]
PUBLIC += [f"estimators.{name}" for name in ("bvar", "chib", "smc", "imh", "glmm")]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example(name):
    module = pytest.importorskip(name) if name.endswith(".ax") else importlib.import_module(name)
    assert [n for n in module.__all__ if ">>>" not in (getattr(module, n).__doc__ or "")] == []


IMPORTS = """
import random, warnings, numpy, torch
import botorch.acquisition.input_constructors, botorch.fit, matplotlib.figure, scipy.stats, pandas

def state():
    generators = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
    return generators, settings, random.getstate(), list(warnings.filters), numpy.geterr()

before = state()
from botorch_boop import *
import botorch_boop.plots, estimators.bvar, estimators.glmm, estimators.smc
assert state() == before
"""


@pytest.mark.slow
def test_importing_changes_no_global_state():
    assert subprocess.run([sys.executable, "-c", IMPORTS], check=False).returncode == 0
