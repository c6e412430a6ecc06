"""Acquisition functions that weigh what a point promises against what it will cost."""
