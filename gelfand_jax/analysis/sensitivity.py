"""What the data say about the weights, and which data say it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import xp
from ..core.checks import as_positive
from ..errors import InputError, Notice
from ..forward.modes import dense_modes
from ..forward.nd import delayed_kernel
from ..forward.noise import NoiseKind, rms
from ..forward.spectrum import boundary_spectrum
from ..graph.graph import Graph, checked_mu
from ..graph.marching import smallest_horizon
from ..graph.operators import Matrices, matrices_of
from ..inverse.fit.posterior import inverse_where_seen
from ..inverse.method import Method
from ..inverse.modal.method import ModalFit
from ..inverse.reconstruct import METHODS
from .fisher import JACOBIAN_ENTRIES, UNSEEN_SHARE, Design, Tolerances, design
from .gain import edge_gain, noise_gain

COURANT_NUMBERS = (0.25, 0.5, 1.0, 2.0, 3.0, 3.8)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Errors are relative, at the given noise. A share is a part of the total variance.

    Attributes:
        jacobian: Of each mode's eigenvalue and boundary values in log mu, over their noise.
        singular_values: Those of the Jacobian.
        fisher: The Fisher information on log mu, or on that of each group.
        bound: The Cramer-Rao bound at each vertex.
        gains: For each method, the error at each vertex for each unit of noise.
        mode_share, sensor_share: Which modes and sensors matter. The sensors' shares, the
            eigenvalues' and the tolerances' add up to 1.
        edge_effect: d log mu / d log w of `ModalFit`.
        time_share: Which lags of the ND map matter, under additive noise.
        by_horizon: The rms bound from the ND map for each T, under additive noise.
        by_step: The same for each dt^2 lambda_max, at twice the smallest T.
        tolerance_share: What each tolerance, and any prior, adds to the variance.
    """

    noise: float
    jacobian: Float[np.ndarray, "modes columns n"]
    singular_values: Float[np.ndarray, " values"]
    fisher: Float[np.ndarray, "n n"]
    bound: Float[np.ndarray, " n"]
    gains: dict[str, Float[np.ndarray, " n"]]
    mode_share: Float[np.ndarray, " modes"]
    sensor_share: Float[np.ndarray, " b"]
    edge_effect: Float[np.ndarray, "n edges"]
    time_share: Float[np.ndarray, " lags"]
    by_horizon: dict[int, float]
    by_step: dict[float, float]
    tolerance_share: dict[str, float]


def sensitivity(
    graph: Graph,
    mu: Any,
    noise: float = 1e-3,
    *,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    methods: Sequence[Method] | None = None,
    progress: Callable[[str], None] | None = None,
    **tolerances: Unpack[Tolerances],
) -> Sensitivity:
    """Study the problem around the weights mu. `methods` are by default all that apply.

    The `tolerances` are those of `cramer_rao`. They enter the Fisher information, the bound and
    the shares. The Jacobian, the gains and the study of the ND map take the model as exact.
    """
    mu, noise = checked_mu(graph, mu).astype(float), float(as_positive(noise, "noise"))
    say = progress or (lambda _: None)
    plan = design(graph, mu, noise, modes, kind, tolerances)
    of_data: Tolerances = {"frequency_noise": tolerances.get("frequency_noise")}
    of_data["normalised"] = tolerances.get("normalised", True)
    jacobian = design(graph, mu, noise, modes, kind, of_data).jacobian()
    rows = jacobian.reshape(-1, len(mu))
    shares, tolerance_share = _variance_shares(plan)
    say("The ND map")
    time_share, by_horizon, by_step = _wave_study(graph, mu, noise)
    spectrum, gains = boundary_spectrum(graph, mu, modes), {}
    for method in usable_methods(graph, modes) if methods is None else methods:
        say(f"The noise gain of {method.name}")
        try:
            gains[method.name] = np.asarray(noise_gain(graph, spectrum, method, kind=kind))
        except InputError as error:
            warnings.warn(f"No gain for {method.name}: {error}", Notice, 2)
    say("Errors in the edge weights")
    return Sensitivity(
        noise=noise,
        jacobian=jacobian,
        singular_values=np.linalg.svd(rows, compute_uv=False),
        fisher=_marginal_information(plan),
        bound=np.asarray(plan.bound()),
        gains=gains,
        mode_share=shares.sum(axis=1),
        sensor_share=shares[:, 1:].sum(axis=0),
        edge_effect=np.asarray(edge_gain(graph, spectrum, ModalFit(start=mu))),
        time_share=time_share,
        by_horizon=by_horizon,
        by_step=by_step,
        tolerance_share=tolerance_share,
    )


def usable_methods(graph: Graph, modes: int | None) -> list[Method]:
    complete = modes in (None, len(graph.interior))
    return [make() for make in METHODS.values()] if complete else [ModalFit()]


def _shares(rows: Any) -> Float[np.ndarray, " rows"]:
    """The part of the best estimate's variance that the noise in each row causes."""
    parts = ((rows @ inverse_where_seen(rows.T @ rows, rows.shape[1])[0]) ** 2).sum(axis=1)
    return parts / parts.sum()


def _bound_of(rows: Any) -> Float[Array, " n"]:
    inverse, unseen = inverse_where_seen(rows.T @ rows, rows.shape[1])
    return xp.where((unseen**2).sum(axis=1) > UNSEEN_SHARE, np.inf, xp.sqrt(xp.diag(inverse)))


def _variance_shares(plan: Design) -> tuple[Float[np.ndarray, "modes columns"], dict[str, float]]:
    """The parts of the variance of log mu that come from each value, and from each prior."""
    unknowns = plan.objective.unknowns
    response = plan.to_log_mu(inverse_where_seen(plan.normal(), unknowns.groups)[0])
    of_values = ((plan.jacobian() @ response.T) ** 2).sum(axis=2)
    of_priors = unknowns.precisions() * (response**2).sum(axis=0)
    total = of_values.sum() + of_priors.sum()
    places = {tolerance.name: place for tolerance, place in unknowns.blocks()}
    places |= {"prior": slice(unknowns.groups)} if unknowns.precision.any() else {}
    return of_values / total, {k: float(of_priors[x].sum() / total) for k, x in places.items()}


def _marginal_information(plan: Design) -> Float[np.ndarray, "groups groups"]:
    normal, groups = np.asarray(plan.normal()), plan.objective.unknowns.groups
    coupling = normal[groups:, :groups]
    return normal[:groups, :groups] - coupling.T @ np.linalg.solve(
        normal[groups:, groups:], coupling
    )


def _wave_study(
    graph: Graph, mu: Array, noise: float
) -> tuple[np.ndarray, dict[int, float], dict[float, float]]:
    matrices, smallest = matrices_of(graph), smallest_horizon(graph._topology)
    longest, n = 3 * smallest, len(mu)
    if (2 * longest + 1) * len(graph.boundary) ** 2 * n > JACOBIAN_ENTRIES:
        warnings.warn(
            "The ND map's Jacobian is too large, so T and dt were not studied.", Notice, 3
        )
        return np.zeros(0), {}, {}
    largest = float(dense_modes(matrices, mu).eigenvalues[-1]) or 1.0

    def linearised(courant: float) -> tuple[Array, Array]:
        return _kernel_jacobian(matrices, mu, (courant / largest) ** 0.5, longest)

    def bound(kernel: Array, slopes: Array, T: int) -> float:
        rows, size = np.asarray(slopes)[: 2 * T + 1].reshape(-1, n), np.asarray(kernel)[: 2 * T + 1]
        return noise * float(np.sqrt(np.mean(size**2)) * rms(_bound_of(rows)))

    kernel, slopes = linearised(COURANT_NUMBERS[-1])
    horizons = np.unique(np.linspace(max(smallest - 2, 1), longest, 12).astype(int)).tolist()
    return (
        _shares(np.asarray(slopes).reshape(-1, n)).reshape(len(kernel), -1).sum(axis=1),
        {T: bound(kernel, slopes, T) for T in horizons},
        {courant: bound(*linearised(courant), 2 * smallest) for courant in COURANT_NUMBERS},
    )


@jax.jit(static_argnames="T")
def _kernel_jacobian(matrices: Matrices, mu: Array, dt: float, T: int) -> tuple[Array, Array]:
    def kernel(theta: Array) -> Array:
        modes = dense_modes(matrices, jnp.exp(theta))
        return delayed_kernel(matrices.boundary_mu, modes, jnp.asarray(dt), T)

    value, linear = jax.linearize(kernel, jnp.log(mu))
    return value, jnp.moveaxis(jax.lax.map(linear, jnp.eye(len(mu))), 0, -1)
