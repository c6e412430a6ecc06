import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").split(".")[0]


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
