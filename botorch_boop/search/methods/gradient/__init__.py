"""The search by gradients. `step.py` shows its stages in order."""
