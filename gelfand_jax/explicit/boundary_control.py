"""Boundary control: the explicit algorithm of arXiv:2407.17222, with error bars.

W maps a boundary control to the wave inside at time T. The data alone give the control that steers
the wave to a harmonic function psi, and from it sum_x mu psi phi for any other harmonic phi. Those
sums are linear in mu. The operators are in `control`, and the last solve is in `tikhonov`.
`weighted` solves the same equations with their true covariance.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, to_host, xp
from ..core.checks import as_count, as_positive, require_dense_size, require_shape
from ..core.conventions import conventional
from ..core.derivatives import least_squares
from ..core.tracing import frozen, is_traced, when
from ..data.kinds import Data, measured, with_measured
from ..data.noise import additive_gain, rms
from ..errors import InputError
from ..estimation.budget import NOISE, widened
from ..estimation.noise import EXACT, gain_of, level_of
from ..estimation.result import Estimate
from ..estimation.uncertainty import probe_count
from ..forward.modes import Modes
from ..forward.nd import (
    NDMap,
    checked_horizon,
    modal_history,
    scale_free_step,
    spectral_kernel,
    spectral_step,
    unchecked,
)
from ..forward.spectrum import Spectrum, checked_modes
from ..graph.graph import Graph
from ..graph.harmonic import (
    harmonic_basis,
    in_unit_springs,
    orthonormal_harmonics,
    pair_products,
    upper_entries,
)
from ..graph.marching import smallest_horizon
from ..graph.operators import matrices_of, neumann_trace
from . import tikhonov
from .control import control_for, harmonic_adjoint
from .evident_noise import evident_noise, probe, rescaled
from .gram_errors import Workings, has_closed_form, spectral_factor
from .method import ExplicitMethod
from .verify import UNREGULARISED, as_projection, forward_check, growth_from_eigenvalues
from .weighted import method as weighted

# W is badly conditioned at the smallest T, so the default is half as long again, and at least this
# many steps longer.
SPARE_TIME = 4
# W*W is a dense matrix with a row for each value of a control, so a control has at most this many.
CONTROL_LIMIT = 12_000
# Up to this many weights, it is quicker to solve again for each draw of noise than to compile a
# derivative.
QUICK_SOLVE = 60
WEIGHTED = "weighted-control"


class BoundaryControl(ExplicitMethod):
    """The explicit algorithm of arXiv:2407.17222, from a complete spectrum or an ND map.

    Pass it to `reconstruct` as the method. The data give a control h0 that steers the wave to a
    harmonic function psi. For any other harmonic function phi, that gives a linear equation for mu:

        sum_x mu(x) psi(x) phi(x) = (h0, W* phi)

    It needs no first guess, but it amplifies noise far more than a fit does. `check` says which
    weights it determines, and gives the smallest T. The operators are in `gelfand_jax.control`.

    Args:
        T: The control time, in steps. For a spectrum the default is 1.5 times the smallest that
            controls the graph, and at least 4 steps more than that smallest. For an ND map it is
            the map's own, up to twice the smallest.
        dt: The time step for a spectrum. By default a stable one. An ND map has its own.
        regularisation: The Tikhonov weight in the solve for mu. By default it is chosen by marginal
            likelihood.
        thresholds: A pair of numbers, which selects the paper's truncated SVD in place of
            Tikhonov's method. They are the smallest singular values to keep of `W*W` and of the
            harmonic products.
        weighted: Selects our own variant, which is far less sensitive to noise. It solves the same
            equations by generalised least squares, together with sums that are known whatever the
            weights are. It takes no `regularisation` or `thresholds`, and on a spectrum no `T` or
            `dt`.

    Attributes:
        T: The control time, or None for the default.
        dt: The time step, or None for the default.
        regularisation: The Tikhonov weight, or None for the default.
        thresholds: The two thresholds of the truncated SVD, or None.
        weighted: Whether it is the weighted variant.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> result = gj.reconstruct(graph, modes, gj.BoundaryControl())
        >>> print(result.method, result.status, result.mu.round(3))
        boundary-control ok [1. 2. 3.]
    """

    name: ClassVar[str] = "boundary-control"
    T: int | None = eqx.field(static=True)
    dt: Float[Array, ""] | None
    regularisation: Float[Array, ""] | None
    thresholds: tuple[Array, ...] | None
    weighted: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        T: int | None = None,
        dt: Any = None,
        regularisation: Any = None,
        thresholds: tuple[Any, Any] | None = None,
        weighted: bool = False,
    ) -> None:
        if weighted and (regularisation is not None or thresholds is not None):
            raise InputError(
                "weighted chooses its own regularisation. Leave that and thresholds out."
            )
        self.weighted = bool(weighted)
        if thresholds is not None and (
            regularisation is not None or jnp.shape(jnp.asarray(thresholds)) != (2,)
        ):
            raise InputError("Give thresholds as a pair of numbers, and without regularisation.")
        self.T = None if T is None else as_count(T, "T", 2)
        self.dt = None if dt is None else as_positive(dt, "dt")
        self.regularisation = (
            None
            if regularisation is None
            else as_positive(regularisation, "regularisation", or_zero=True)
        )
        self.thresholds = (
            None
            if thresholds is None
            else tuple(as_positive(x, "A threshold", or_zero=True) for x in thresholds)
        )

    @property
    def label(self) -> str:
        """What results and tables call the method.

        Returns:
            "weighted-control" for the weighted variant, and otherwise "boundary-control".
        """
        return WEIGHTED if self.weighted else self.name

    def _weights(self, graph: Graph, data: Data, noise: Any = np.nan) -> Float[Array, " n"]:
        if self.weighted:
            T, (waves, noise, _) = self._horizon(graph, data), self._as_read(graph, data, noise)
            return weighted.weights(graph, waves, T, noise)
        return _solve(self, graph, *self._prepare(graph, data))[0].x

    def _estimate(
        self, graph: Graph, data: Data, noise: Float[Array, ""], log: list[str]
    ) -> Estimate:
        data, noise, gain = self._as_read(graph, data, noise)
        if self.weighted:
            return weighted.estimate(graph, data, self._horizon(graph, data), noise)._replace(
                gain=gain
            )
        source, dt, T = self._prepare(graph, data)
        log.append(f"Boundary control used T = {T}.")
        solution, workings = _solve(self, graph, source, dt, T)
        assert isinstance(data, Spectrum | NDMap)
        inputs = detached((self, graph, data, solution, workings, noise, dt))
        return _assess(*inputs, T)._replace(mu=solution.x, gain=gain)

    def _as_read(self, graph: Graph, data: Data, noise: Any) -> tuple[Data, Any, Any]:
        """The data without lag 0 of an ND map, which the method does not use; the stated level of
        noise against what is left; and that over the user's level."""
        if not isinstance(data, NDMap):
            return data, noise, 1.0
        self._prepare(graph, data)
        is_wave = (np.arange(len(data.kernel)) > 0)[:, None, None]
        waves = with_measured(data, (xp.where(is_wave, to_host(data.kernel), 0),))
        whole, held, matrices, noise = detached((data, waves, matrices_of(graph), noise))
        if whole.std is not None:
            return waves, rms(whole.std[1:]) / rms(held.kernel), 1.0
        seen = evident_noise(matrices, held)
        # Exact data show no kind of noise, and are taken to have relative noise.
        mix = rescaled(seen, xp.ones(()))
        gain = gain_of(mix, level_of(seen), noise, additive_gain(whole.kernel, held.kernel))
        return waves, gain * noise, gain

    def _horizon(self, graph: Graph, data: Data) -> int:
        """The control time of the weighted variant, which has none on a spectrum."""
        if isinstance(data, NDMap):
            return self._prepare(graph, data)[2]
        if self.T is not None or self.dt is not None:
            raise InputError("On a spectrum, weighted has no use for T or dt. Leave them out.")
        return 0

    def _prepare(self, graph: Graph, data: Data) -> tuple[Modes | NDMap, Array, int]:
        """The checked data, the time step and the control time."""
        b, smallest = len(graph.boundary), smallest_horizon(graph._topology)
        if isinstance(data, NDMap):
            require_shape(data.kernel, (None, b, b), "kernel", "an ND map of this graph")
            source, dt, T = data, data.dt, self.T or min(data.T, 2 * smallest)
            if self.dt is not None or T > data.T:
                raise InputError(f"An ND map fixes dt, and allows T up to {data.T}. Omit them.")
        else:
            source = checked_modes(graph, data, "Boundary control")
            is_free = self.dt is None and self.thresholds is None
            dt = scale_free_step(source.eigenvalues) if is_free else spectral_step(source, self.dt)
            T = self.T or smallest + max(SPARE_TIME, smallest // 2)
        if smallest > T:
            raise InputError(
                f"T = {T} is too small for waves to control this graph, whose depth is "
                f"{graph.depth}. Use T of at least {smallest}."
            )
        require_dense_size((checked_horizon(graph, T) - 1) * b, "Boundary control", CONTROL_LIMIT)
        return source, dt, T


@conventional
def recover_weights(
    graph: Graph, data: Spectrum | NDMap, method: BoundaryControl | None = None
) -> Float[Array, " n"]:
    """Solve for the weights by boundary control, with no error bars and no checks.

    For all harmonic psi and phi, with h0 the control for psi, it solves

        sum_x mu(x) psi(x) phi(x) = (h0, W* phi)

    The answer is not compared with the data; `reconstruct` does that.

    Args:
        graph: The network, with its sensors or its boundary.
        data: A complete `Spectrum`, or an `NDMap`.
        method: A `BoundaryControl`, for its options. None takes the defaults.

    Returns:
        The weights, of shape (n,). They need not be positive.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> print(gj.control.recover_weights(graph, modes).round(3))
        [1. 2. 3.]
    """
    return (method or BoundaryControl())._weights(graph, data)


@jax.jit(static_argnames="T")
def _solve(
    method: BoundaryControl, graph: Graph, source: Modes | NDMap, dt: Array, T: int
) -> tuple[tikhonov.Solution, Workings | None]:
    n, cuts = len(graph.interior), method.thresholds or (None, None)
    if isinstance(source, NDMap):
        kernel = source.kernel[: 2 * T + 1]
    else:
        # With the factor of W*W below, only W* psi needs the kernel, and only its first half.
        kernel = spectral_kernel(graph, source, dt, T if method.thresholds else T // 2)
        kernel = jnp.pad(kernel, ((0, 2 * T + 1 - len(kernel)), (0, 0), (0, 0)))
    # Thresholds are in the user's units. Otherwise springs are counted in their own typical size.
    graph, unit = (graph, 1.0) if method.thresholds else in_unit_springs(graph)
    basis = harmonic_basis(graph) if method.thresholds else orthonormal_harmonics(graph)
    nd = unchecked(unit * kernel, dt)
    adjoints = jax.vmap(lambda psi: harmonic_adjoint(graph, nd, psi))(basis)
    products, workings = pair_products(basis[:, :n]).T, None
    if isinstance(source, NDMap) or method.thresholds:
        controls = jax.vmap(lambda psi: control_for(graph, nd, psi, cuts[0]))(basis)
        gram = unit * jnp.einsum("itz,jtz,z->ij", controls, adjoints, graph.boundary_mu)
    else:
        factor, coefficients = _in_modes(graph, source, dt, adjoints)
        gram, fluxes = coefficients.T @ coefficients, unit * neumann_trace(graph, basis)
        workings = Workings(fluxes * graph.boundary_mu[None], coefficients, factor, products)
    rhs = upper_entries((gram + gram.T) / 2)
    return tikhonov.solve(products, rhs, method.regularisation, cuts[1]), workings


def _in_modes(
    graph: Graph, modes: Modes, dt: Array, adjoints: Float[Array, "k controls b"]
) -> tuple[Float[Array, "rows n"], Float[Array, "n k"]]:
    """From a spectrum W*W = F F' with F known, and solving with F loses half as many digits.
    Returns F with a ridge, and the harmonic functions in the basis of the modes."""
    n, root = len(modes.values), jnp.sqrt(graph.boundary_mu)[None, None]
    history = modal_history(modes, dt, adjoints.shape[1] + 1)[:0:-1]
    factor = (history * root).transpose(0, 2, 1).reshape(-1, n)
    ridge = 1e-16 * jnp.linalg.norm(frozen(factor)) * jnp.eye(n)
    rhs = jnp.pad((adjoints * root).reshape(len(adjoints), -1), ((0, 0), (0, n)))
    factor = jnp.vstack([factor, ridge])
    return factor, least_squares(factor, rhs.T)


def _covariance_factor(
    method: BoundaryControl,
    graph: Graph,
    data: Spectrum | NDMap,
    variances: Array,
    dt: Array,
    T: int,
) -> Float[Array, "n probes"]:
    """A covariance factor of mu. Each column is the response to one draw of the noise."""

    def weights(data: Spectrum | NDMap) -> Array:
        source = data if isinstance(data, NDMap) else Modes(*measured(data))
        return _solve(method, graph, source, dt, T)[0].x

    count = probe_count(len(graph.interior))
    return probe(weights, data, variances, count, count)


_compiled_covariance_factor = jax.jit(_covariance_factor, static_argnames="T")


def _assess(
    method: BoundaryControl,
    graph: Graph,
    data: Spectrum | NDMap,
    solution: tikhonov.Solution,
    workings: Workings | None,
    given: Array,
    dt: Array,
    T: int,
) -> Estimate:
    """Adds error bars and checks to a solution. `given` is the stated level of noise, or NaN."""
    mu, n, matrices = solution.x, len(solution.x), matrices_of(graph)
    variances = rescaled(evident_noise(matrices, data), given)
    noisy, inputs = level_of(variances) >= EXACT, (method, graph, data, variances, dt)
    b = len(graph.boundary)
    workings = workings if has_closed_form(n, b) else None

    def first_order() -> Any:
        if workings is not None:
            modes = Modes(*measured(data))
            return spectral_factor(
                workings, modes, matrices.boundary_mu, dt, solution.weight, variances
            )
        is_quick = n <= QUICK_SOLVE and not is_traced(inputs)
        return to_host(
            (_covariance_factor if is_quick else _compiled_covariance_factor)(*inputs, T)
        )

    def checked_factor(_: Any) -> Any:
        factor = first_order()
        if not isinstance(data, Spectrum):
            return factor
        widening = growth_from_eigenvalues(matrices, data, mu, variances, factor, solution.bias)
        return factor * xp.where(solution.spans, widening, 1)

    columns = probe_count(n) if workings is None else n * (b + 1)
    factor: Any = when(noisy, checked_factor, np.zeros((n, columns)))
    budget = widened({}, NOISE, factor, xp.where(noisy, 0, 3 * solution.scatter))
    budget = widened(budget, "regularisation", independent=solution.bias)
    misfit, flags = forward_check(matrices, data, mu, variances, given)
    flags = as_projection(flags, solution.spans)
    trusted = solution.resolution > UNREGULARISED
    return Estimate(
        mu,
        budget,
        xp.full(n, True),
        trusted,
        solution.resolution,
        misfit,
        level_of(variances),
        flags,
    )
