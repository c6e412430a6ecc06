"""Do the quick tests bite? Break one line of the mathematics at a time, in a copy, and run them.

Usage: python benchmarks/mutations.py
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PEAK, QUADRATIC = "tests/models/peak/test_parts.py", "tests/models/test_quadratic.py"
SCREENING, POLICY = "tests/search/test_screening.py", "tests/search/test_policy.py"
ACQUISITION = "tests/acquisition/test_regret.py"
# The file, the right text, the wrong text, and tests that reach that part directly.
MUTATIONS = [
    ("models/peak/kernel.py", "total += sd**2 * each", "total += sd * each", PEAK),
    ("models/peak/kernel.py", "square * gram,", "0 * gram,", PEAK),
    ("models/peak/kernel.py", "return (1 + r) * library", "return library", PEAK),
    ("models/peak/fit.py", ".sum() - log_jacobian", ".sum()", PEAK),
    ("models/peak/observations.py", "rate[self.parent] * self.slope]", "self.slope]", PEAK),
    ("models/peak/posterior.py", "below = -corner", "below = corner", PEAK),
    (
        "models/peak/region.py",
        "bend = self.bend * bent_slope",
        "bend = self.bend / bent_slope",
        PEAK,
    ),
    ("models/peak/regret.py", "(loadings * white).sum(1)", "(loadings * white[::-1]).sum(1)", PEAK),
    ("models/peak/training.py", "weights / sd[:, None]", "weights / sd[:, None] / 2", PEAK),
    ("models/quadratic/regression.py", "(R + R.T) / (sizes", "R / (sizes", QUADRATIC),
    ("acquisition/regret.py", "[..., 1:] - covariance[..., :1]", "[..., 1:]", ACQUISITION),
    ("search/repeats.py", "earlier + gain @ (mean - earlier)", "mean", SCREENING),
    ("search/gradient_check.py", "(G[ends] + G[starts]) * steps / 2", "G[ends] * steps", SCREENING),
    ("models/estimates.py", "chosen.covariance(i)) / 2", "chosen.covariance(i))", POLICY),
    (
        "search/policy.py",
        "np.quantile(model.regrets, tuning.CERTAINTY)",
        "model.regrets.mean()",
        POLICY,
    ),
]


def is_caught(file, right, wrong, tests):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("botorch_boop", "tests"):
            shutil.copytree(ROOT / name, Path(folder) / name)
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder) / "botorch_boop" / file
        source = path.read_text("utf-8")
        if source.count(right) != 1:
            raise ValueError(f"{file} does not hold {right!r} exactly once")
        path.write_text(source.replace(right, wrong), "utf-8")
        # `-m` puts the copy first on the path.
        command = [sys.executable, "-m", "pytest", "-xq", tests]
        return subprocess.run(command, cwd=folder, capture_output=True).returncode == 1


if __name__ == "__main__":
    for tests, (file, right) in {each[3]: each[:2] for each in MUTATIONS}.items():
        if is_caught(file, right, right, tests):
            sys.exit(f"{tests} fails with nothing broken")
    missed = [mutation[:2] for mutation in MUTATIONS if not is_caught(*mutation)]
    print(f"{len(MUTATIONS) - len(missed)} of {len(MUTATIONS)} were caught", *missed, sep="\n")
    sys.exit(bool(missed))
