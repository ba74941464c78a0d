"""A few modes of a large graph, with few unknowns: groups, or a smooth prior.

The model's list holds its lowest modes, and then a residual vector for each sensor in place of all
the others. The pairing and the closed-form Jacobian take that list as they would a complete one.
"""

from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from ...core.arrays import pytree, static, xp
from ...estimation.blocks import Parameters
from ...estimation.likelihood import Comparison, Linear, Point, Term, TermFit
from ...forward.modes import Modes
from ...forward.sparse import lowest_modes
from ...graph.operators import host_matrices
from ...graph.topology import Topology
from .jacobian import Linearisation, normal_equations
from .likelihood import ModalLikelihood, ModalStage
from .pairing import paired

# This many modes are computed for each measured one, as the measured list may skip some.
MODES_EACH = 1.5
# This many more are computed, so that a short list has modes to spare too.
SPARE_MODES = 8


@pytree
class SparseModalLikelihood(ModalLikelihood):
    topology: Topology = static()
    needs_host: ClassVar[bool] = True

    @property
    def _computed(self) -> int:
        return int(MODES_EACH * len(self.table.values)) + SPARE_MODES

    @property
    def list_length(self) -> int:
        return self._computed + self.topology.b

    def stiffness_diagonal(self, parameters: Parameters) -> Float[Array, " n"]:
        return _matrices(self.topology, np.asarray(parameters["springs"]))[0].diagonal()  # pyright: ignore[reportReturnType]

    def modes(self, parameters: Parameters) -> Modes:
        return self._eigenpairs(parameters)[0]

    def compare(self, parameters: Parameters, stage: ModalStage) -> Comparison:
        return paired(*self._eigenpairs(parameters), self.table, stage.rules)

    def _eigenpairs(self, parameters: Parameters) -> tuple[Modes, Float[Array, "n list"]]:
        mu, springs = np.exp(parameters["log_mu"]), np.asarray(parameters["springs"])
        eigenvalues, vectors, trace = _solved(
            self.topology, springs.tobytes(), mu.tobytes(), self._computed
        )
        # Sensors that read alike share a residual vector. Padding keeps the list's length fixed.
        idle = self.list_length - len(eigenvalues)
        eigenvalues = np.append(eigenvalues, eigenvalues[-1] * (2.0 + np.arange(idle)))
        vectors = np.pad(vectors, ((0, 0), (0, idle)))
        values = np.exp(parameters["sensor_gains"])[:, None] * (
            trace @ (vectors / np.sqrt(mu)[:, None])
        )
        arrays: Any = eigenvalues, values.T
        return Modes(*arrays), xp.asarray(vectors)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        unknowns, gains = term.unknowns, term.unknowns.frees("sensor_gains")
        jacobian = unknowns.jacobian(point.x)
        fields = ("log_mu", "sensor_gains") if gains else ("log_mu",)
        chain = xp.vstack([jacobian[field] for field in fields])
        log_mu, normalised = unknowns.log_mu(point.x), self.table.normalised
        at = Linearisation(point.comparison, term.weights, log_mu, None, gains, normalised)
        return normal_equations(at, emphasis + np.zeros_like(at.weights), chain)

    def repair(self, fit: TermFit, log_mu: Array, log_stiffness: Array, rank: Any) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        """None: relocating a mode changes one weight alone, which so few unknowns cannot do."""


def _matrices(topology: Topology, springs: np.ndarray) -> tuple[sp.csr_array, sp.csr_array]:
    weights = np.pad(springs[: -topology.n], (0, topology.b), constant_values=1)
    return host_matrices(topology, weights, springs[-topology.n :])


@lru_cache(maxsize=2)
def _solved(topology: Topology, springs: bytes, mu: bytes, count: int) -> tuple[Any, Any, Any]:
    """Cached, because each round of a descent begins at the point where the last one ended."""
    stiffness, trace = _matrices(topology, np.frombuffer(springs))
    return *lowest_modes(stiffness, np.frombuffer(mu), count, trace), trace
