"""The search for the maximum: where to evaluate, and when enough is known.

Start with `run.py`, which is `maximize`. `maximum.py` is its goal, and `phases.py` decides each
step. The manual's page on the method explains the surrogate, the phases and the stopping rule.
"""

from botorch_boop.search import old_names

old_names.register()
