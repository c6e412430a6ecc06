"""A few lines that simulate, made into a stream of estimates with honest errors."""
