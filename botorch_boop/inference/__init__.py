"""What comes after the maximum: profiles, confidence regions, the posterior and the evidence."""
