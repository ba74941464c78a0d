"""Weighted boundary control from a complete spectrum.

Let F hold the modes at the sensors, one in each row. In the basis of the modes M is 1, C is F', and
A is Lambda + g F F'. So with X = A^-1 F,

    Psi' M Psi = X'X,    C Psi = F'X.

Waves have a finite speed, which gives more known sums: F' p(Lambda) F is zero between sensors that
are more edges apart than the degree of the polynomial p.

Each of those sums involves the modes at two sensors only. Their rows of the Jacobian are therefore
never formed, and their covariance has a closed form.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ...core.arrays import TINY, added_in_place, dense, host_arithmetic, to_device, xp
from ...core.linalg import solve_positive
from ...core.tracing import folded, frozen
from ...data.noise import rms
from ...estimation.noise import FLOOR, level_of
from ...forward.modes import Modes
from ...graph.operators import Matrices
from ...graph.topology import Topology
from ..evident_noise import Variances
from .equations import (
    ROUNDING,
    Covariance,
    Harmonics,
    Weighted,
    added_at,
    harmonics_of,
    has_room,
    out_of_reach,
    products_span,
    require_room,
    solve_correlated,
)

Pairs = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]
# The data in one vector: the modes at each sensor in turn, and then the eigenvalues.
Flat = Float[Array, " data"]
# Polynomials up to this degree are used. Each further one costs more time, and gains less.
HIGHEST_DEGREE = 3
# The equations are quadratic in the data, so each linearisation leaves an error of second order.
# At the measured data its variance is about level^2 times that of the first order. At the corrected
# data it is much less. There is one linearisation for each of these factors.
SECOND_ORDER = (30.0, 0.1)


class Jacobian(NamedTuple):
    """That of the equations in the data. The harmonic sums come first, and then the distant ones.

    A distant sum is entry (z, y) of F' T_k(Lambda) F. Its derivative in the modes at sensor z is
    column y of T_k(Lambda) F, and the other way round.

    Attributes:
        of_eigenvalues: The derivatives of all the sums in the eigenvalues.
        harmonic: Those of the harmonic sums in the modes at each sensor.
        filtered: The columns of T_k(Lambda) F, for one degree after another.
        sensors: The two sensors of each distant sum.
        columns: The column of `filtered` that is its derivative at each of those.
    """

    of_eigenvalues: Float[Array, "equations n"]
    harmonic: Float[Array, "sums b n"]
    filtered: Float[Array, "n columns"]
    sensors: Int[Array, "2 distant"]
    columns: Int[Array, "2 distant"]

    def times(self, change: Flat) -> Float[Array, " equations"]:
        sums, b, n = self.harmonic.shape
        of_shapes, of_eigenvalues = change[: b * n], change[b * n :]
        distant = (of_shapes.reshape(b, n) @ self.filtered)[self.sensors, self.columns].sum(axis=0)
        harmonic = self.harmonic.reshape(sums, -1) @ of_shapes
        return xp.concatenate([harmonic, distant]) + self.of_eigenvalues @ of_eigenvalues

    def pulled_back(self, rows: Float[Array, "k equations"]) -> Float[Array, "k data"]:
        """The rows times the Jacobian."""
        (sums, b, _), k = self.harmonic.shape, len(rows)
        table = np.zeros((b, self.filtered.shape[1], k))
        table = added_at(table, (self.sensors, self.columns), rows[:, sums:].T[None])
        distant = (self.filtered[None] @ table).reshape(-1, k).T
        harmonic = rows[:, :sums] @ self.harmonic.reshape(sums, -1)
        return xp.hstack([harmonic + distant, rows @ self.of_eigenvalues])

    def covariance(self, stds: Flat) -> Covariance:
        """J J', with each column of J multiplied by the standard deviation of its datum."""
        sums, b, n = self.harmonic.shape
        of_shapes, of_eigenvalues = stds[: b * n].reshape(b, n), stds[b * n :]
        early, late = slice(sums), slice(sums, None)
        weighted = self.of_eigenvalues * of_eigenvalues[None, :]
        total = weighted @ weighted.T

        harmonic = self.harmonic * of_shapes[None]
        rows = harmonic.reshape(sums, -1)
        total = added_in_place(total, (early, early), rows @ rows.T)

        filtered = self.filtered.T[None] * of_shapes[:, None, :]
        mixed = filtered @ harmonic.transpose(1, 2, 0)
        mixed = mixed[self.sensors[0], self.columns[0]] + mixed[self.sensors[1], self.columns[1]]
        total = added_in_place(total, (late, early), mixed)
        total = added_in_place(total, (early, late), mixed.T)

        # Two distant sums share noise in the modes only at a sensor that they have in common.
        # Where a column at a sensor belongs to no sum, zeros are added to the first entry.
        numbers = np.arange(sums, len(total))[None]
        sum_at = added_at(np.zeros(filtered.shape[:2], int), (self.sensors, self.columns), numbers)
        filtered = filtered * (sum_at > 0)[:, :, None]
        shared = filtered @ filtered.transpose(0, 2, 1)
        return added_at(total, (sum_at[:, :, None], sum_at[:, None, :]), shared)


def from_spectrum(
    matrices: Matrices, topology: Topology, modes: Modes, variances: Variances
) -> Weighted:
    """`variances` are those of the relative and of the additive noise."""
    distant = _distant_pairs(topology)
    with host_arithmetic(least_size(topology)[0] + sum(len(first) for first, _ in distant)):
        return to_device(_solved(matrices, distant, modes, variances))


@dense
def _solved(
    matrices: Matrices, distant: list[Pairs], modes: Modes, variances: Variances
) -> Weighted:
    harmonics, (n, b), level = harmonics_of(matrices), modes.values.shape, level_of(variances)
    # A value near zero would carry all the weight, if relative noise had no floor.
    floored = xp.stack([variances[0], xp.maximum(variances[1], FLOOR * variances[0])])
    measured = xp.concatenate([modes.values.T.ravel(), modes.eigenvalues])

    def stds(values: Flat, variances: Variances) -> Flat:
        parts = (
            variances[0] * x**2 + variances[1] * rms(x) ** 2 for x in xp.split(values, [n * b])
        )
        return xp.sqrt(xp.concatenate(list(parts)) + TINY)

    def linearised(state: tuple[Flat, Weighted], second_order: Array) -> tuple[Flat, Weighted]:
        """The data less their likeliest noise, and the solution."""
        values, last = state
        at = modes._replace(eigenvalues=values[n * b :], values=values[: n * b].reshape(b, n).T)
        (sums, jacobian), std = _sums(harmonics, at, distant), stds(values, floored)
        ridge = second_order * level**2 + (ROUNDING / level) ** 2
        sums = sums + jacobian.times(measured - values)
        found = solve_correlated(harmonics, sums, jacobian.covariance(std), ridge)
        pulled = jacobian.pulled_back(xp.vstack([found.gain, found.multipliers]))
        of_noise = pulled[:n] * stds(values, variances)[None, :]
        of_rounding = found.factor * xp.minimum(ROUNDING / level, 1)
        factor = xp.hstack([of_noise, of_rounding, found.bias])
        solution = last._replace(x=found.x, factor=factor, resolution=found.resolution)
        return measured - std**2 * pulled[n], solution

    no_factor = xp.zeros((n, len(measured) + 2 * n))
    unsolved = Weighted(xp.zeros(n), no_factor, xp.zeros(n), products_span(harmonics))
    return folded(linearised, (measured, unsolved), np.array(SECOND_ORDER))[1]


def least_size(topology: Topology) -> tuple[int, int]:
    """The number of harmonic sums, which cannot be left out, and that of the data."""
    b = topology.b
    return b * (b + 1), topology.weighted * (b + 1)


def _distant_pairs(topology: Topology) -> list[Pairs]:
    """The pairs of sensors whose sum is zero at each degree, for as many as there is room for."""
    (count, data), pairs = least_size(topology), []
    require_room(count, data)
    for apart in out_of_reach(topology, HIGHEST_DEGREE + 1):
        first, second = np.nonzero(np.triu(apart))
        if not has_room(count := count + len(first), data):
            break
        pairs.append((first, second))
    return pairs


def _sums(
    harmonics: Harmonics, modes: Modes, distant: list[Pairs]
) -> tuple[Float[Array, " equations"], Jacobian]:
    """The values of the equations, and their Jacobian."""
    shapes, (n, b), spring = modes.values, modes.values.shape, harmonics.spring
    stiffness = modes.times_eigenvalues(xp.eye(n)) + spring * shapes @ shapes.T
    once = solve_positive(stiffness, shapes)
    twice, every = solve_positive(stiffness, once), np.triu_indices(b)
    gram, at_sensors = once.T @ once, shapes.T @ once
    # The springs at the sensors take up a part of any change in the shapes.
    kept = xp.eye(b) - spring * at_sensors
    values = [gram[every], at_sensors[every] - harmonics.at_sensors]
    of_eigenvalues = [_in_eigenvalues(every, -2 * once, twice), _in_eigenvalues(every, -once, once)]
    harmonic = [
        _in_shapes(every, [(kept, twice), (-spring * gram, once)]),
        _in_shapes(every, [(kept, once)]),
    ]
    # These begin empty, since there may be no room for any distant sum.
    filtered, sensors, columns = [shapes[:, :0]], [np.zeros((2, 0), int)], [np.zeros((2, 0), int)]
    for degree, (polynomial, slopes) in enumerate(_chebyshev(modes, len(distant))):
        pairs = distant[degree]
        values.append((shapes.T @ polynomial)[pairs])
        of_eigenvalues.append(_in_eigenvalues(pairs, slopes, shapes))
        filtered.append(polynomial)
        sensors.append(xp.stack(pairs))
        columns.append(degree * b + xp.stack(pairs[::-1]))
    rows, sides = (of_eigenvalues, harmonic), (filtered, sensors, columns)
    return xp.concatenate(values), Jacobian(*map(xp.concatenate, rows), *map(xp.hstack, sides))


def _in_shapes(pairs: Pairs, terms: list[tuple[Array, Array]]) -> Float[Array, "pairs b n"]:
    """The Jacobian of the symmetric part of 2 sum(P dF' Q for P, Q in terms)."""
    both_ways = [(p[z], q.T[y]) for p, q in terms for z, y in (pairs, pairs[::-1])]
    lefts, rights = zip(*both_ways, strict=True)
    return xp.stack(lefts, axis=2) @ xp.stack(rights, axis=1)


def _in_eigenvalues(pairs: Pairs, left: Array, right: Array) -> Float[Array, "pairs n"]:
    """The Jacobian of the symmetric part of left' dLambda right."""
    z, y = pairs
    return (left.T[z] * right.T[y] + left.T[y] * right.T[z]) / 2


def _chebyshev(modes: Modes, count: int) -> list[tuple[Array, Array]]:
    """T_k(Lambda) F and its derivative in the eigenvalues, for the first polynomials on their
    range. Any basis of the polynomials gives the same answer, and this one is well conditioned."""
    scale = 2 / frozen(modes.eigenvalues).max()

    def times_variable(array: Array) -> Array:
        return scale * modes.times_eigenvalues(array) - array

    shapes = modes.values
    series = [(shapes, 0 * shapes), (times_variable(shapes), scale * shapes)]
    while len(series) < count:
        (before, slope_before), (last, slope) = series[-2:]
        slope = 2 * (times_variable(slope) + scale * last) - slope_before
        series.append((2 * times_variable(last) - before, slope))
    return series[:count]
