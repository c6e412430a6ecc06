"""The journal: a search's history on disk."""
