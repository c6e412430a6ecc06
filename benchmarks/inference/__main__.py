"""What comes after the maximum, against exact answers.

Usage: python benchmarks/inference PART OUT_DIRECTORY --data DIRECTORY [--seeds N] [--only A,B]

Each part prints its table, and writes it to PART.md. Reference posteriors are kept there too.
"""

import argparse
import sys
import warnings
from importlib import import_module
from pathlib import Path

sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "race")]

from botorch_boop.threads import limited_threads

PARTS = {"profiles": "profiles", "posterior": "posteriors", "peer": "posteriors"}
PARTS |= {"sloped": "posteriors"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--data", type=Path, help="holds the NIST and posteriordb files")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--only", type=lambda text: text.split(","), help="these problems")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    with limited_threads():
        text = getattr(import_module(PARTS[args.part]), args.part)(args)
    (args.out / f"{args.part}.md").write_text(text)
    print(text)
