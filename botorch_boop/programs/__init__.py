"""Any program that prints estimates, as an objective."""
