"""What users get from a mixed model: a fit or draws, their tables, and predictions."""
