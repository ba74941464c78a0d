"""The motion under a load that goes as exp(s t), for many lines s at once.

    (s^2 M + s D + K) u = load

With Rayleigh damping one eigendecomposition serves every line. Other damping takes a solve
for each.

If the wall moves by g, so does all that is fastened to it. That pulls on a grounded vertex through
its spring and its dashpot. It is the same as a load -s^2 M g on the motion u - g against the wall,
which is the form that is solved, since it holds for any damping.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..core.arrays import add_at, in_jax, xp
from ..core.checks import require_dense_size
from ..core.linalg import eigh, matmul, solve_each
from ..core.tracing import frozen
from ..errors import Unsupported
from ..graph.condensation import Wiring, condense
from .damping import Rates

Quantity = Literal["displacement", "velocity", "acceleration"]
QUANTITIES: tuple[Quantity, ...] = ("displacement", "velocity", "acceleration")
Lines = Complex[Array, " lines"]
Motion = Complex[Array, "vertices lines k"]
# The most complex numbers in the motion of all vertices, on all lines, under all loads.
MOTION_ENTRIES = 100_000_000


class Symbols(NamedTuple):
    """What a derivative in time becomes on each line. In real time these are s^2, s and s.

    The wave scheme has three differences instead: the second, the centred and the backward.
    """

    acceleration: Lines
    velocity: Lines
    strain_rate: Lines

    @classmethod
    def of_real_time(cls, s: Lines) -> "Symbols":
        return cls(s**2, s, s)

    @classmethod
    def of_scheme(cls, s: Lines, dt: Any) -> "Symbols":
        return cls(
            (2 * xp.sinh(s * dt / 2) / dt) ** 2, xp.sinh(s * dt) / dt, -xp.expm1(-s * dt) / dt
        )

    def factor(self, quantity: Quantity) -> Lines:
        """What turns a displacement into this quantity."""
        if quantity == "displacement":
            return xp.ones_like(self.velocity)
        return self.velocity if quantity == "velocity" else self.acceleration

    def of_weights(self, rates: Rates) -> Complex[Array, "n_or_1 lines"]:
        """The force for each unit of weight and of displacement."""
        return self.acceleration[None, :] + xp.outer(rates.weights, self.velocity)

    def of_springs(self, rates: Rates) -> Complex[Array, "springs_or_1 lines"]:
        """The force for each unit of stiffness and of stretch."""
        return 1 + xp.outer(rates.springs, self.strain_rate)


class Corrections(NamedTuple):
    """What a real structure adds to the model: a relative change of each weight with frequency, and
    a symmetric matrix of further damping. Either may be None. With `drag`, the dashpots of the
    weights hold on to something that stands still, such as the air, and not to a shaken wall."""

    weights: Complex[Array, "n lines"] | None = None
    damping: Float[Array, "n n"] | None = None
    drag: bool = False

    def carrying(self, symbols: Symbols, rates: Rates) -> Complex[Array, "n_or_1 lines"]:
        """The force, for each unit of weight and of displacement, to move along with the wall."""
        plain = symbols.of_weights(rates) if self.drag else symbols.acceleration[None, :]
        if self.weights is None:
            return plain
        return plain + symbols.acceleration[None, :] * self.weights


def require_room(vertices: int, lines: int, loads: int, what: str, remedy: str) -> None:
    require_dense_size(vertices, what, remedy="Use a recording of the wave scheme instead.")
    if (entries := vertices * lines * loads) > MOTION_ENTRIES:
        raise Unsupported(
            f"{what} needs {entries:.2g} complex numbers in memory, and the limit is "
            f"{MOTION_ENTRIES:.0e}. {remedy}"
        )


def as_loads(
    wiring: Wiring,
    symbols: Symbols,
    quantity: Quantity,
    signals: Complex[Array, "observed lines_or_1 k"],
) -> Complex[Array, "observed lines_or_1 k"]:
    """The signal of a shaken wall is in this quantity, and is turned into its displacement."""
    if wiring.shaken is None:
        return signals
    is_wall = (np.arange(len(signals)) == wiring.shaken)[:, None, None]
    return signals / xp.where(is_wall, symbols.factor(quantity)[None, :, None], 1)


def motion(
    wiring: Wiring,
    springs: Float[Array, " springs"],
    mu: Float[Array, " n"],
    rates: Rates,
    symbols: Symbols,
    loads: Complex[Array, "observed lines_or_1 k"],
    corrections: Corrections | None = None,
) -> Motion:
    """The displacement of every vertex, and last of the wall, under loads at `wiring.observed`.
    The load at the wall is its displacement."""
    corrections = corrections or Corrections()
    if wiring.shaken is None:
        return _against_wall(wiring, springs, mu, rates, symbols, loads, corrections, None)
    base = loads[wiring.shaken][None]
    forces = loads * (np.arange(len(loads)) != wiring.shaken)[:, None, None]
    pushes = -(mu[:, None] * corrections.carrying(symbols, rates))[..., None] * base
    return base + _against_wall(wiring, springs, mu, rates, symbols, forces, corrections, pushes)


def _against_wall(
    wiring: Wiring,
    springs: Float[Array, " springs"],
    mu: Float[Array, " n"],
    rates: Rates,
    symbols: Symbols,
    loads: Complex[Array, "observed lines_or_1 k"],
    corrections: Corrections,
    pushes: Complex[Array, "n lines k"] | None,
) -> Motion:
    """With the wall held still. `pushes` are further loads on the weighted vertices."""
    rates = Rates(_shared(rates.weights, mu), _shared(rates.springs, springs))
    inertia = mu[:, None] * symbols.of_weights(rates)
    stiffening, (changes, damping, _) = symbols.of_springs(rates), corrections
    if changes is not None:
        inertia = inertia + xp.outer(mu, symbols.acceleration) * changes
    if len(rates.springs) > 1:
        springs = springs[:, None] * stiffening
        return _uncondensed(wiring, springs, inertia, loads, pushes, damping, symbols.velocity)
    network = condense(wiring, springs)
    stiffness, inertia, stiffening = network.stiffness, inertia / stiffening, stiffening[..., None]
    felt = mix(network.trace.T, loads)
    felt = felt if pushes is None else felt + pushes
    if rates.is_rayleigh and changes is None and damping is None:
        inside = _by_modes(stiffness, mu, inertia[0] / mu[0], felt, 1 / stiffening)
    else:
        speeds, felt = symbols.velocity / stiffening[0, :, 0], felt / stiffening
        inside = _solved(lambda x: stiffness[None] + _diagonal(x), inertia.T, felt, damping, speeds)
    wall = xp.zeros_like(inside[:1])
    if not len(network.extension):
        return xp.concatenate([inside, wall])
    moved = xp.concatenate([inside, mix(network.extension, inside), wall])
    return moved + mix(network.compliance, loads) / stiffening


def mix(
    matrix: Float[Array, "rows n"], values: Complex[Array, "n ..."]
) -> Complex[Array, "rows ..."]:
    """A real matrix along the first axis, at half the cost of a complex product."""
    flat = values.reshape(len(values), -1)
    if in_jax(matrix, flat):
        product = matmul(matrix, flat.real) + 1j * matmul(matrix, flat.imag)
    else:
        product = (matrix @ np.ascontiguousarray(flat, complex).view(float)).view(complex)
    return product.reshape(len(matrix), *values.shape[1:])


def _shared(rates: Array, sizes: Array) -> Array:
    """One entry, if that is plainly all there is to them."""
    if in_jax(rates, sizes) or len(rates) == 1:
        return rates
    distinct: Any = np.unique(rates[sizes != 0])
    return distinct if len(distinct) == 1 else rates


def _diagonal(rows: Complex[Array, "lines n"]) -> Complex[Array, "lines n n"]:
    return rows[:, None, :] * np.eye(rows.shape[1])[None]


def _solved(
    matrices_of: Callable[[Array], Array],
    rows: Complex[Array, "lines entries"],
    loads: Motion,
    damping: Float[Array, "n n"] | None,
    speeds: Lines,
) -> Motion:
    """One solve for each line, with its speed times any `damping` added to its matrix."""
    if damping is None:
        return solve_each(matrices_of, rows, loads)
    padded = xp.pad(damping, (0, len(loads) - len(damping)))[None]
    rows = xp.column_stack([rows, speeds])
    return solve_each(lambda x: matrices_of(x[:, :-1]) + x[:, -1, None, None] * padded, rows, loads)


def _by_modes(stiffness: Array, mu: Array, shifts: Lines, loads: Motion, factors: Motion) -> Motion:
    """Solves (K + shift M) u = factor * load. Derivatives go through that equation and not
    through the modes, so they hold at repeated eigenvalues."""
    root = frozen(mu) ** -0.5
    eigenvalues, vectors = eigh(frozen(stiffness) * xp.outer(root, root))
    modes = root[:, None] * vectors
    gains = 1 / (eigenvalues[:, None] + frozen(shifts)[None, :])

    def solve(_: Any, loads: Motion) -> Motion:
        return mix(modes, gains[..., None] * mix(modes.T, loads))

    def forces(u: Motion) -> Motion:
        return mix(stiffness, u) + xp.outer(mu, shifts)[..., None] * u

    if in_jax(stiffness, mu, shifts, loads, factors):
        return lax.custom_linear_solve(forces, factors * loads, solve, symmetric=True)
    # Loads that are the same on every line are projected only once.
    return mix(modes, gains[..., None] * factors * mix(modes.T, loads))


def _uncondensed(
    wiring: Wiring,
    springs: Complex[Array, "springs lines"],
    inertia: Array,
    loads: Motion,
    pushes: Complex[Array, "n lines k"] | None,
    damping: Float[Array, "n n"] | None,
    speeds: Lines,
) -> Motion:
    """Dashpots on edges differ from their springs, so massless vertices do not follow at once."""
    size, n, (first, second) = wiring.size, wiring.weighted, wiring.ends

    # Row 0 of a table is zero, the springs follow, and then the diagonal.
    numbers, vertices = 1 + np.arange(len(springs)), np.arange(size)
    entries = add_at(np.zeros((size + 1, size + 1), int), (first, second), numbers)
    entries = (entries + entries.T)[:size, :size] + np.diag(1 + len(springs) + vertices)
    fastened = (vertices[:, None, None] == wiring.ends[None]).sum(axis=1).astype(float)
    diagonal = mix(fastened, springs) + xp.pad(inertia, ((0, size - n), (0, 0)))
    table = xp.vstack([xp.zeros_like(springs[:1]), -springs, diagonal]).T

    places = (np.arange(size)[:, None] == wiring.observed[None, :]).astype(float)
    felt = mix(places, loads) + xp.zeros_like(inertia[:1, :, None])
    if pushes is not None:
        felt = felt + xp.pad(pushes, ((0, size - n), (0, 0), (0, 0)))
    moved = _solved(lambda rows: xp.take(rows, entries, axis=1), table, felt, damping, speeds)
    return xp.concatenate([moved, xp.zeros_like(moved[:1])])
