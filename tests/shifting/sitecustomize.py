"""Python runs this as it starts, so a test's child processes share its shift of the seeds."""

import os

import shifted_seeds

shifted_seeds.install(int(os.environ.get(shifted_seeds.VARIABLE, 0)))
