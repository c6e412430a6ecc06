"""Runs any policy: its trials, seeds, budget, workers and journal. It knows no goal."""
