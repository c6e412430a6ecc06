"""The parameters that are searched: their names, scales, bounds and constraints."""
