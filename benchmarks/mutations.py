"""Do the quick tests bite? Break one line of the mathematics at a time, in a copy, and run them.

Usage: python benchmarks/mutations.py [PART], where PART is any part of the paths to break
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import mutations_estimators

ROOT = Path(__file__).parents[1]
PEAK, QUADRATIC = "tests/models/peak/test_parts.py", "tests/models/test_quadratic.py"
SCREENING, POLICY = "tests/search/test_screening.py", "tests/search/test_policy.py"
ACQUISITION, INFERENCE = "tests/acquisition/test_regret.py", "tests/inference/test_parts.py"
SHARING = "tests/models/peak/test_sharing.py"
# The file, the right text, the wrong text, and tests that reach that part directly.
MUTATIONS = [
    ("botorch_boop/models/peak/kernel.py", "total += sd**2 * each", "total += sd * each", PEAK),
    ("botorch_boop/models/peak/kernel.py", "square * gram,", "0 * gram,", PEAK),
    ("botorch_boop/models/peak/kernel.py", "return (1 + r) * library", "return library", PEAK),
    ("botorch_boop/models/peak/fit.py", ".sum() - log_jacobian", ".sum()", PEAK),
    (
        "botorch_boop/models/peak/observations.py",
        "rate[self.parent] * self.slope]",
        "self.slope]",
        PEAK,
    ),
    ("botorch_boop/acquisition/regret.py", "own - known @ known.mT", "own", ACQUISITION),
    ("botorch_boop/models/peak/sharing.py", "(nested * term)", "term", SHARING),
    ("botorch_boop/models/peak/observations.py", "rate[i] * rate[j] * ", "", SHARING),
    (
        "botorch_boop/models/peak/region.py",
        "bend = self.bend * bent_slope",
        "bend = self.bend / bent_slope",
        PEAK,
    ),
    (
        "botorch_boop/models/peak/regret.py",
        "(loadings * white).sum(1)",
        "(loadings * white[::-1]).sum(1)",
        PEAK,
    ),
    (
        "botorch_boop/models/peak/training.py",
        "columns / np.sqrt(targets.noise)[:, None]",
        "columns / np.sqrt(targets.noise)[:, None] / 2",
        PEAK,
    ),
    ("botorch_boop/models/quadratic/regression.py", "(R + R.T) / (sizes", "R / (sizes", QUADRATIC),
    (
        "botorch_boop/acquisition/regret.py",
        "[..., 1:] - covariance[..., :1]",
        "[..., 1:]",
        ACQUISITION,
    ),
    ("botorch_boop/search/repeats.py", "earlier + gain @ (mean - earlier)", "mean", SCREENING),
    (
        "botorch_boop/search/gradient_check.py",
        "(G[ends] + G[starts]) * steps / 2",
        "G[ends] * steps",
        SCREENING,
    ),
    (
        "botorch_boop/models/estimates.py",
        "chosen.covariance(i)) / 2",
        "chosen.covariance(i))",
        POLICY,
    ),
    (
        "botorch_boop/search/phases.py",
        "sure = np.quantile(progress.regrets, tuning.CERTAINTY)",
        "sure = progress.regrets.mean()",
        POLICY,
    ),
    ("botorch_boop/models/estimates.py", "(before + after) / 2", "after", QUADRATIC),
    ("botorch_boop/inference/importance.py", "constant + stretch -", "constant -", INFERENCE),
    ("botorch_boop/inference/importance.py", "+ np.linalg.slogdet(region.axes)[1]", "", INFERENCE),
    ("botorch_boop/inference/design.py", "cross = cross - np", "cross = cross + np", INFERENCE),
    ("botorch_boop/inference/design.py", "= covariance - np", "= covariance + np", INFERENCE),
    ("botorch_boop/inference/evidence.py", "r - variance / 2", "r", INFERENCE),
    ("botorch_boop/inference/curvature.py", "_root(2 * near - far", "_root(near", INFERENCE),
    ("botorch_boop/inference/support.py", "near / (near + far)", "far / (near + far)", INFERENCE),
    ("botorch_boop/inference/profile.py", "side * self._axes", "-side * self._axes", INFERENCE),
    *mutations_estimators.MUTATIONS,
]


def is_caught(file, right, wrong, tests):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("botorch_boop", "estimators", "benchmarks", "tests"):
            shutil.copytree(ROOT / name, Path(folder) / name)
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder) / file
        source = path.read_text("utf-8")
        if source.count(right) != 1:
            raise ValueError(f"{file} does not hold {right!r} exactly once")
        path.write_text(source.replace(right, wrong), "utf-8")
        # `-m` puts the copy first on the path.
        command = [sys.executable, "-m", "pytest", "-xq", tests]
        return subprocess.run(command, cwd=folder, capture_output=True).returncode == 1


if __name__ == "__main__":
    chosen = [each for each in MUTATIONS if "".join(sys.argv[1:]) in each[0]]
    for tests, (file, right) in {each[3]: each[:2] for each in chosen}.items():
        if is_caught(file, right, right, tests):
            sys.exit(f"{tests} fails with nothing broken")
    missed = [mutation[:2] for mutation in chosen if not is_caught(*mutation)]
    print(f"{len(chosen) - len(missed)} of {len(chosen)} were caught", *missed, sep="\n")
    sys.exit(bool(missed))
