"""The race: our search and its peers, in parts that can be run one at a time.

Usage: python benchmarks/race PART OUT_DIRECTORY [--data DIRECTORY] [--seeds N] [--tune]

Each part prints its tables, and writes them to PART.md. Each run has one core to itself.
"""

import argparse
import sys
import warnings
from importlib import import_module
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from botorch_boop.threads import limited_threads

PARTS = ("whole", "nist", "unseen", "ablation", "noisy", "outside", "honesty", "plugin", "cost")
PARTS += ("gradients", "held_seed", "simopt_race", "seed_honesty", "awkward_noise")
PARTS += ("swap", "streams", "mixed_honesty", "tuning_race", "simopt_integers", "modules")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--data", type=Path, help="holds the FRED-QD, election and NIST files")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tune", action="store_true", help="try every peer at every effort")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    with limited_threads():
        text = import_module(args.part).main(args)
    (args.out / f"{args.part}.md").write_text(text)
    print(text)
