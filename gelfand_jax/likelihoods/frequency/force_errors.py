"""Errors of a response that are forces on the structure, and no noise in its sensors.

Friction, rattles and ambient vibration act as small unknown forces at the vertices. The structure
responds to them as it does to the drive. So with G the response of the sensors to a force at each
vertex, the errors in one frequency bin have the covariance G G*. They are large at a resonance, and
there they are nearly the same at every sensor. Weighting by the inverse of that covariance fits the
balance of forces, in which friction is a quarter of a cycle away from inertia and hardly moves it.
"""

import numpy as np
from jaxtyping import Array, Complex

from ...estimation.blocks import Parameters
from ...forward.transfer import Symbols
from .jacobian import Rig, predict
from .table import ResponseTable

Whitening = Complex[Array, "lines drives b b"]
# The sensors are still taken to have relative noise, with this share of the forces' variance.
SENSOR_SHARE = 0.1


def whitening_for(rig: Rig, table: ResponseTable, parameters: Parameters) -> Whitening:
    """The inverse Cholesky factor of that covariance, for unknown forces as large as the drive's.
    A value that was not measured is left as it is."""
    echoes = rig.echoes(parameters, Symbols.of_real_time(1j * table.omega))[: rig.wiring.weighted]
    of_forces = np.einsum("xlz,xly->lzy", echoes, np.conj(echoes))[:, None]
    squares = np.abs(predict(rig, parameters, table.omega)).transpose(0, 2, 1) ** 2
    identity, measured = np.eye(rig.sensors), np.transpose(table.measured, (0, 2, 1))
    covariance = of_forces + SENSOR_SHARE * squares[..., None] * identity
    covariance = np.where(measured[..., None] & measured[..., None, :], covariance, identity)
    return np.linalg.inv(np.linalg.cholesky(covariance * (1 + 1e-10 * identity)))  # pyright: ignore[reportReturnType]


def whitened(
    whitening: Whitening | None, values: Complex[Array, "lines b drives k"]
) -> Complex[Array, "lines b drives k"]:
    if whitening is None:
        return values
    return (whitening @ values.transpose(0, 2, 1, 3)).transpose(0, 2, 1, 3)
