"""What a competent user would write with NumPy, SciPy and Numba."""

import jax
import numpy as np
import scipy.optimize
import scipy.signal
import scipy.sparse as sp

import gelfand_jax as gj


def sparse_form(graph):
    """K, and the vertex beside each boundary vertex. Labels must count from 0."""
    n, edges = len(graph.interior), np.array(graph.edges)
    inner = edges.max(axis=1) < n
    half = sp.coo_array((np.asarray(graph.weights)[inner], edges[inner].T), (n, n))
    watched = np.array(graph.boundary) if graph.has_sensors else edges[~inner].min(axis=1)
    return sp.csgraph.laplacian(half + half.T).tocsr(), watched


def scipy_step(matrix, now, before):
    new = matrix @ now
    new -= before
    return new


def numba_step():
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def kernel(starts, columns, values, now, before):
        for row in numba.prange(len(now)):
            out = before[row]
            for shot in range(len(out)):
                out[shot] = -out[shot]
            for k in range(starts[row], starts[row + 1]):
                value, other = values[k], now[columns[k]]
                for shot in range(len(out)):
                    out[shot] += value * other[shot]
        return before

    return lambda matrix, now, before: kernel(
        matrix.indptr, matrix.indices, matrix.data, now, before
    )


def wave_loop(graph, mu, source, step):
    """A function that marches with dt = 1 on a bandwidth-reduced CSR matrix."""
    stiffness, watched = sparse_form(graph)
    order = sp.csgraph.reverse_cuthill_mckee(stiffness, symmetric_mode=True)
    matrix = sp.csr_array(2 * sp.eye_array(len(mu)) - sp.diags_array(1 / mu) @ stiffness)
    matrix, rows = matrix[order][:, order].sorted_indices(), np.argsort(order)[watched]
    hit, slot = np.unique(rows, return_inverse=True)
    gather = sp.csr_array((-1 / mu[watched], (slot, np.arange(len(rows)))))
    loads = np.ascontiguousarray(source.transpose(1, 2, 0))

    def run():
        before, now = np.zeros((2, len(mu), len(source)))
        traces = np.zeros_like(loads)
        for t in range(1, len(loads) - 1):
            before, now = now, step(matrix, now, before)
            now[hit] += gather @ loads[t]
            traces[t + 1] = now[rows]
        return traces.transpose(2, 0, 1)

    return run


def devito_loop(mu, steps):
    """A function that marches five points with a weight on each edge, and no boundary."""
    import devito

    devito.configuration["language"], devito.configuration["log-level"] = "openmp", "ERROR"
    grid = devito.Grid(mu.shape, dtype=np.float64)
    (x, y), t = grid.dimensions, grid.stepping_dim
    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=2)
    scale, across, along = (devito.Function(name=k, grid=grid, space_order=2) for k in "sab")
    scale.data[:], across.data[:], along.data[:] = 1 / mu, 0.25, 0.25
    u.data[:] = np.random.default_rng(0).normal(size=u.data.shape)
    flow = across * (u[t, x + 1, y] - u) + across[x - 1, y] * (u[t, x - 1, y] - u)
    flow += along * (u[t, x, y + 1] - u) + along[x, y - 1] * (u[t, x, y - 1] - u)
    step = devito.Operator(devito.Eq(u.forward, 2 * u - u.backward + scale * flow))
    return lambda: step.apply(time_M=steps) and None


def least_squares_bands(graph, spectrum, start):
    """The whitened resolvent misfit that leads up to the likelihood, stage by stage."""
    stiffness, watched = sparse_form(graph)
    stiffness, theta = stiffness.toarray(), np.log(start)
    eigenvalues, values = np.asarray(spectrum.eigenvalues), np.asarray(spectrum.boundary_values)
    centres, upper = (np.arange(24) + 0.5) / 24, np.triu_indices(len(watched))

    def resolvent(eigenvalues, values, shifts):
        return (values.T / (eigenvalues - shifts[:, None, None])) @ values

    def residual(theta, shifts, whiteners, target):
        root = np.exp(-theta / 2)
        model, vectors = np.linalg.eigh(stiffness * np.outer(root, root))
        error = resolvent(model, (root[watched, None] * vectors[watched]).T, shifts) - target
        return (whiteners @ error @ whiteners.mT)[:, *upper].ravel().view(float)

    for sharpness in (1, 2, 4, 8, 16, 32):
        low, middle, high = (
            np.quantile(eigenvalues, (centres + k / sharpness / 2).clip(0, 1)) for k in (-1, 0, 1)
        )
        shifts = middle + 1j * np.clip(
            (high - low) / 2, middle / sharpness / 4, 4 * middle / sharpness
        )
        target = resolvent(eigenvalues, values, shifts)
        floor = (
            0.02 * target.imag.diagonal(0, 1, 2).mean(axis=1)[:, None, None] * np.eye(len(watched))
        )
        whiteners = np.linalg.inv(np.linalg.cholesky(target.imag + floor))
        theta = scipy.optimize.least_squares(
            residual, theta, ftol=0.02, args=(shifts, whiteners, target)
        ).x
    return np.exp(theta)


def least_squares_fit(graph, spectrum, start):
    """The likelihood of relative noise with a floor, modes paired by assignment."""
    stiffness, watched = sparse_form(graph)
    stiffness, eigenvalues, values = (
        stiffness.toarray(),
        *map(np.asarray, (spectrum.eigenvalues, spectrum.boundary_values)),
    )
    data = np.column_stack([eigenvalues, values])
    sizes = np.hypot(
        data, 0.1 * np.sqrt(np.r_[np.mean(eigenvalues**2), [np.mean(values**2)] * len(watched)])
    )

    def residual(theta):
        root = np.exp(-theta / 2)
        model, vectors = np.linalg.eigh(stiffness * np.outer(root, root))
        shapes = (root[watched, None] * vectors[watched]).T
        overlap = values @ shapes.T
        costs = ((eigenvalues[:, None] - model) / sizes[:, :1]) ** 2 * 1e3 - np.abs(overlap)
        rows, columns = scipy.optimize.linear_sum_assignment(costs)
        signs = np.sign(overlap[rows, columns])[:, None]
        return ((np.column_stack([model[columns], signs * shapes[columns]]) - data) / sizes).ravel()

    return np.exp(scipy.optimize.least_squares(residual, np.log(start), max_nfev=100).x)


def least_squares_wave_fit(graph, nd, start):
    """The misfit of the ND kernel in a growing window, marched with a CSR matrix."""
    stiffness, watched = sparse_form(graph)
    kernel, square = np.asarray(nd.kernel)[1:], float(nd.dt) ** 2

    def residual(theta, lags):
        scale = square * np.exp(-theta)[:, None]
        before, now = np.zeros((2, len(theta), len(watched)))
        now[watched, np.arange(len(watched))] = -scale[watched, 0]
        traces = np.empty_like(kernel[:lags])
        for t in range(lags):
            traces[t] = now[watched]
            before, now = now, 2 * now - before - scale * (stiffness @ now)
        return (traces - kernel[:lags]).ravel()

    theta = np.log(start)
    for lags in np.geomspace(2, len(kernel), 6).round().astype(int):
        fit = scipy.optimize.least_squares(residual, theta, bounds=(-1, 1), ftol=0.02, args=(lags,))
        theta = fit.x
    return np.exp(theta)


def least_squares_response_fit(graph, response, edge_std):
    """Weights, edges and Rayleigh damping, through the first route's stages and the likelihood."""
    n, edges, nominal = len(graph.interior), np.array(graph.edges), np.asarray(graph.weights)
    omega, values = 2 * np.pi * np.asarray(response.frequencies), np.asarray(response.values)
    incidence, middle = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]], np.median(omega)
    order = ["displacement", "velocity", "acceleration"].index(response.quantity)

    def predict(x, lines):
        root, s = np.exp(-x[:n] / 2), 1j * omega[:lines, None]
        stiffness = (incidence.T * nominal * np.exp(x[n:-2])) @ incidence
        eigenvalues, vectors = np.linalg.eigh(stiffness * np.outer(root, root))
        modes, (mass, spring) = root[:, None] * vectors, 0.04 * x[-2:] * [middle, 1 / middle]
        gains = s**order / (s**2 + mass * s + eigenvalues * (1 + spring * s))
        return (modes[list(graph.boundary)] * gains[:, None]) @ modes[list(response.drives)].T

    def smoothed(x, windows, weight):
        lines = windows.shape[1]
        model, data = (windows @ h.reshape(lines, -1) for h in (predict(x, lines), values[:lines]))
        return np.r_[weight * np.log(model / data).ravel().view(float), x[n:-2] / edge_std]

    def likelihood(x):
        errors = (predict(x, len(omega)) - values) / np.abs(values) / (0.02 / 2**0.5)
        return np.r_[errors.ravel().view(float), x[n:-2] / edge_std]

    x = np.r_[np.zeros(n + len(edges)), 0.5, 0.5]
    for share in np.r_[np.geomspace(0.05, 1, 17), 1]:
        line = np.arange(max(int(np.ceil(share * len(omega))), 8))
        windows = np.exp(-(((line[:, None] - line) / 0.7) ** 2) / 2) * omega[line] ** (1.0 - order)
        weight = np.sqrt(20 * n / (smoothed(x, windows, 1)[: -len(edges)] ** 2).sum())
        x = scipy.optimize.least_squares(smoothed, x, ftol=0.03, args=(windows, weight)).x
    return np.exp(scipy.optimize.least_squares(likelihood, x, ftol=1e-6).x[:n])


def plain_wave_loop(graph, recording):
    """From mu = 1 in 32 bits: ten low-pass stages of 15 L-BFGS steps, then 45 on the raw data."""
    source, observed, dt = *map(np.asarray, (recording.source, recording.response)), recording.dt

    @jax.jit
    @jax.value_and_grad
    def misfit(theta, source, observed):
        error = gj.boundary_response(graph, jax.numpy.exp(theta), source, dt) - observed
        return (error**2).sum() / (observed**2).sum()

    def in_doubles(theta, *signals):
        with gj.nan_on_error():
            value, gradient = misfit(theta.astype("f4"), *signals)
        return float(np.nan_to_num(value, nan=10)), np.nan_to_num(np.asarray(gradient, float))

    theta = np.zeros(len(graph.interior))
    for width, steps in [*((w, 15) for w in np.geomspace(16, 0.8, 10)), (0.01, 45)]:
        bell = np.exp(-(((np.arange(int(5 * width) + 1) - int(2.5 * width)) / width) ** 2) / 2)
        signals = (
            scipy.signal.oaconvolve(x, bell[None, :, None], axes=1) for x in (source, observed)
        )
        signals = tuple(jax.numpy.asarray(x[:, : source.shape[1]], "f4") for x in signals)
        options = {"maxiter": steps, "ftol": 0, "gtol": 0}
        theta = scipy.optimize.minimize(
            in_doubles, theta, signals, "L-BFGS-B", True, options=options
        ).x
    return np.exp(theta)
