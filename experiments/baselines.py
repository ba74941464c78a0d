"""What a competent user would write with NumPy, SciPy and Numba."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp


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
