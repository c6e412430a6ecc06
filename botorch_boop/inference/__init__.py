"""What a search says about the parameters of a log likelihood."""
