"""The two models of the top of one hill, behind one interface.

One is a Gaussian process. The other is a quadratic, for more gradients than that can hold.
"""
