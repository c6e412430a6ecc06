"""`python -m botorch_boop.cli` is `boop`."""

from botorch_boop.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
