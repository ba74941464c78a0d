"""The operators of the boundary control method, as pure jitted functions."""

from .explicit.boundary_control import recover_weights
from .explicit.control import (
    connecting_operator,
    control_for,
    extend,
    final_state,
    final_state_adjoint,
    harmonic_adjoint,
    integrate,
    restricted_nd,
    restricted_nd_adjoint,
    reverse,
    truncate,
)

__all__ = [
    "connecting_operator",
    "control_for",
    "extend",
    "final_state",
    "final_state_adjoint",
    "harmonic_adjoint",
    "integrate",
    "recover_weights",
    "restricted_nd",
    "restricted_nd_adjoint",
    "reverse",
    "truncate",
]
