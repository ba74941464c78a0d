"""Boundary control with the true covariance of its equations. This is ours, and not the paper's."""
