"""The search for the maximum: it chooses points, has them evaluated, and decides when to end.

Start with `run.py`, which is `maximize`. `driver.py` does the bookkeeping, and `policy.py` decides.
The manual's page on the method explains the surrogate, the phases and the stopping rule.
"""
