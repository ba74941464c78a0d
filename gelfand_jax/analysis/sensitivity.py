"""What the data say about the weights, and which data say it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import xp
from ..core.checks import as_positive, require_dense_size
from ..data.kinds import Data
from ..data.measurement import Measurement
from ..data.noise import NoiseKind, rms
from ..errors import InputError, Notice
from ..estimation.damping import RATES
from ..estimation.uncertainty import inverse_where_seen
from ..explicit.boundary_control import BoundaryControl
from ..explicit.layer_stripping import LayerStripping
from ..forward.damping import Damping
from ..forward.modes import dense_modes
from ..forward.nd import NDMap, delayed_kernel
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..graph.graph import Graph, checked_mu
from ..graph.marching import smallest_horizon
from ..graph.operators import Matrices, matrices_of
from ..inverse.fits import ModalFit, NDFit, fit_for
from ..inverse.reconstruct import Method
from ..inverse.setting import in_own_setting
from ..likelihoods.modal.builder import SIZE_LIMIT
from .fisher import JACOBIAN_ENTRIES, SMALLER_MODEL, UNSEEN_SHARE, Design, Tolerances, design
from .gain import edge_gain, noise_gain
from .planned import Responses, planned_data

COURANT_NUMBERS = (0.25, 0.5, 1.0, 2.0, 3.0, 3.8)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What `sensitivity` has found: how well the data give the weights, and which data matter.

    Errors are relative, at the given noise. A share is a part of the total variance of log mu. The
    shapes are those for modes. For other data, see `along`.

    Attributes:
        noise: The level of noise of the study.
        jacobian: The derivatives of the data in log mu, over their noise, of shape
            (modes, 1 + b, n). Column 0 is the eigenvalue, and the others are the boundary values.
        singular_values: The singular values of the Jacobian, with a row for each value of the data,
            from the largest down.
        fisher: The Fisher information on log mu, of shape (n, n); or on that of each group.
            Whatever else is fitted has been marginalised.
        bound: The Cramer-Rao bound on the relative error of each weight, of shape (n,).
        gains: The `noise_gain` of each method, of shape (n,), under the method's name.
        mode_share: The share of each mode, of shape (modes,).
        sensor_share: The share of each sensor, of shape (b,). The sensors' shares, the eigenvalues'
            and the tolerances' add up to 1.
        edge_effect: What an error in an edge weight w does to the fit, as d log mu / d log w, of
            shape (n, edges).
        time_share: The share of each lag of the ND map under additive noise, of shape (lags,).
        by_horizon: The root mean square of the bound from the ND map under additive noise, for each
            horizon T.
        by_step: The same for each value of dt^2 lambda_max, at twice the smallest T.
        tolerance_share: The share of each tolerance, and of any prior, by name.
        along: Empty for modes. For other data, the place of each entry of `mode_share`, under
            "frequency_hz", "time" or "index". The leading axes of the Jacobian then follow the
            data, and `time_share`, `by_horizon` and `by_step` are empty.

    Examples:
        With springs that are known to 5%, the noise causes 77% of the variance, and their tolerance
        the rest:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> study = gj.sensitivity(graph, [1.0, 2.0, 3.0], 0.01, methods=[], edge_std=0.05)
        >>> print(study.jacobian.shape, f"{study.mode_share.sum():.2f}")
        (3, 2, 3) 0.77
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
    along: dict[str, Float[np.ndarray, " modes"]] = field(default_factory=dict)


@in_own_setting
def sensitivity(
    graph: Graph,
    mu: Any,
    noise: float = 1e-3,
    *,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    methods: Sequence[Method] | None = None,
    progress: Callable[[str], None] | None = None,
    like: Responses | None = None,
    damping: Damping | None = None,
    **tolerances: Unpack[Tolerances],
) -> Sensitivity:
    """Study how well a planned test gives the weights, and which modes, sensors and edges matter.

    The study is linear about mu. With J the Jacobian of the data in log mu, over their noise, and
    with no tolerances,

        fisher = J'J,   bound = sqrt(diag(fisher^-1))

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The true weights, or a guess of them: an array of shape (n,), or a mapping from labels.
        noise: The size of the noise relative to the data.
        modes: How many of the lowest modes are measured. By default all of them. It cannot go with
            `like` or `damping`.
        kind: "relative" for noise in proportion to each value, or "additive" for noise in
            proportion to their root mean square. See `add_noise`.
        methods: The methods whose `noise_gain` to compute. By default all that apply to the data.
            An empty list saves that time.
        progress: A function that is called with a line of text as each longer part begins.
        like: A response, record, ND map or `Measurement` whose layout the test has. By default the
            data are modes. See `cramer_rao`.
        damping: The true `Damping`; by default none. Without `like`, it makes the data an ND map.
        **tolerances: What else will be known or uncertain, as in `cramer_rao`. They enter the
            Fisher information, the bound and the shares. The Jacobian, the gains and the study of
            the ND map take the model as exact.

    Returns:
        A `Sensitivity`, which `plot.sensitivity` draws.

    Examples:
        The bound in percent at 1% of noise, and the share of the variance that each mode brings:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> study = gj.sensitivity(graph, [1.0, 2.0, 3.0], 0.01, methods=[])
        >>> print((100 * study.bound).round(1), study.mode_share.round(2))
        [0.9 1.1 1.6] [0.46 0.31 0.22]
    """
    mu = checked_mu(graph, mu).astype(float)
    noise = float(as_positive(noise, "noise"))
    say = progress or (lambda _: None)
    require_dense_size(len(mu), "The Fisher information", SIZE_LIMIT, SMALLER_MODEL)
    data = planned_data(graph, mu, modes, like, damping)
    plan = design(graph, mu, noise, data, kind, tolerances, damping)
    of_data: Tolerances = {"frequency_noise": tolerances.get("frequency_noise")}
    of_data["normalised"] = tolerances.get("normalised", True)
    jacobian = design(graph, mu, noise, data, kind, of_data, damping).jacobian()[..., : len(mu)]
    rows = jacobian.reshape(-1, len(mu))
    shares, tolerance_share = _variance_shares(plan)
    along, mode_share, sensor_share = _by_place(data, shares)
    say("The ND map")
    time_share, by_horizon, by_step = (
        (np.zeros(0), {}, {}) if along else _wave_study(graph, mu, noise)
    )
    gains = {}
    for method in usable_methods(graph, data) if methods is None else methods:
        say(f"The noise gain of {method.label}")
        try:
            gains[method.label] = np.asarray(noise_gain(graph, data, method, kind=kind))
        except InputError as error:
            warnings.warn(f"No gain for {method.label}: {error}", Notice, 2)
    say("Errors in the edge weights")
    return Sensitivity(
        noise=noise,
        jacobian=jacobian,
        singular_values=np.linalg.svd(rows, compute_uv=False),
        fisher=_marginal_information(plan),
        bound=np.asarray(plan.bound()),
        gains=gains,
        mode_share=mode_share,
        sensor_share=sensor_share,
        edge_effect=np.asarray(edge_gain(graph, data, fit_for(data)(start=mu))),
        time_share=time_share,
        by_horizon=by_horizon,
        by_step=by_step,
        tolerance_share=tolerance_share,
        along=along,
    )


def usable_methods(graph: Graph, data: Data) -> list[Method]:
    if isinstance(data, Spectrum) and len(data.eigenvalues) == len(graph.interior):
        return [BoundaryControl(), LayerStripping(), NDFit(), ModalFit()]
    return [BoundaryControl(), NDFit()] if isinstance(data, NDMap) else [fit_for(data)()]


def _by_place(
    data: Data, shares: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """The shares of each mode, line or step, and of each sensor."""
    if isinstance(data, Spectrum):
        return {}, shares.sum(axis=1), shares[:, 1:].sum(axis=0)
    if isinstance(data, FrequencyResponse):
        return (
            {"frequency_hz": np.sort(data.frequencies)},
            shares.sum(axis=(1, 2, 3)),
            shares.sum(axis=(0, 2, 3)),
        )
    if isinstance(data, Measurement):
        rows = shares.reshape(len(shares), -1)
        by_sensor = shares.sum(axis=-1).reshape(-1, shares.shape[-2] if shares.ndim > 2 else 1)
        return {"index": np.arange(len(rows))}, rows.sum(axis=1), by_sensor.sum(axis=0)
    times = float(data.dt) * np.arange(shares.shape[1])
    return {"time": times}, shares.sum(axis=(0, 2)), shares.sum(axis=(0, 1))


def _shares(rows: Any) -> Float[np.ndarray, " rows"]:
    """The part of the best estimate's variance that the noise in each row causes."""
    parts = ((rows @ inverse_where_seen(rows.T @ rows)[0]) ** 2).sum(axis=1)
    return parts / parts.sum()


def _bound_of(rows: Any) -> Float[Array, " n"]:
    inverse, unseen = inverse_where_seen(rows.T @ rows)
    return xp.where((unseen**2).sum(axis=1) > UNSEEN_SHARE, np.inf, xp.sqrt(xp.diag(inverse)))


def _variance_shares(plan: Design) -> tuple[Float[np.ndarray, "modes columns"], dict[str, float]]:
    """The parts of the variance of log mu that come from each value, and from each prior."""
    unknowns = plan.term.unknowns
    response = plan.to_log_mu(plan.inverse()[0])
    of_values = ((plan.jacobian() @ response.T) ** 2).sum(axis=-1)
    of_priors = unknowns.precisions() * (response**2).sum(axis=0)
    total = of_values.sum() + of_priors.sum()
    places = {
        block.name: place for block, place in unknowns.blocks()[1:] if block.name not in RATES
    }
    places |= {"prior": slice(unknowns.groups)} if unknowns.weights.precisions().any() else {}
    return of_values / total, {k: float(of_priors[x].sum() / total) for k, x in places.items()}


def _marginal_information(plan: Design) -> Float[np.ndarray, "groups groups"]:
    normal, groups = np.asarray(plan.normal()), plan.term.unknowns.groups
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
        rows = np.asarray(slopes)[: 2 * T + 1].reshape(-1, n)
        size = np.asarray(kernel)[: 2 * T + 1]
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
