"""Posterior draws as users get them, and their diagnostics."""
