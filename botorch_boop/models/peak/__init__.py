"""`PeakGP`, a Gaussian process for the top of a log likelihood.

Start with `local.py`. The manual's page on the method has the equations. Three words recur. The
*trust region* is the ellipsoid in which the model is precise. Its *depth* is how far the objective
falls from its centre to its edge. A *rival* is a point that may be higher than the model's peak.
"""
