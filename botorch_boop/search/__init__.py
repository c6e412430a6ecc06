"""The search: it drives the plugin from a history, within a budget, on any workers."""
