"""A mixed model's posterior, in the forms from which it is sampled."""
