"""The lattices of arXiv:2407.17222, and its three experiments."""

from .graph.lattices import hexagonal, paper_experiment, rectangular, triangular

__all__ = ["hexagonal", "paper_experiment", "rectangular", "triangular"]
