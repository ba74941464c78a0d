"""Operators on a graph, and conditions on its topology.

A function on the graph is an array whose last axis runs over the interior, any massless
vertices, and then the boundary.
"""

from .graph.conditions import foliation, two_points_condition
from .graph.harmonic import harmonic_basis, harmonic_products, harmonic_rank
from .graph.operators import (
    boundary_product,
    interior_product,
    laplacian,
    neumann_trace,
    stiffness_matrix,
)

__all__ = [
    "boundary_product",
    "foliation",
    "harmonic_basis",
    "harmonic_products",
    "harmonic_rank",
    "interior_product",
    "laplacian",
    "neumann_trace",
    "stiffness_matrix",
    "two_points_condition",
]
