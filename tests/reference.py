"""The formulas of arXiv:2407.17222 in dense NumPy, sharing no code with the package.

A time step dt multiplies the Laplacian, and with it the formulas for W*W and W*, by dt^2.
"""

import numpy as np
import scipy.linalg


class Dense:
    def __init__(self, graph):
        self.n, self.b = n, b = len(graph.interior), len(graph.boundary)
        index = {label: k for k, label in enumerate(graph.interior)}
        w = np.zeros((n + b, n + b))
        for k, label in enumerate(graph.boundary):
            if graph.has_sensors:
                w[index[label], n + k] = 1
            else:
                index[label] = n + k
        for (u, v), weight in zip(graph.edges, np.asarray(graph.weights), strict=True):
            w[index[u], index[v]] = weight
        w = w + w.T
        w[n:, n:] = 0
        self.flow = w - np.diag(w.sum(axis=1) + np.pad(graph.ground, (0, b)))
        self.mu_b = np.asarray(graph.boundary_mu)
        self.totals = w[n:].sum(axis=1)
        self.extension = np.vstack([np.eye(n), w[n:, :n] / self.totals[:, None]])

    def spectrum(self, mu):
        values, phi = scipy.linalg.eigh(-self.flow[: self.n] @ self.extension, np.diag(mu))
        return values, (self.extension @ phi)[self.n :].T

    def wave(self, mu, f, dt):
        n, u = self.n, np.zeros((len(f) + 1, self.n + self.b))
        for t in range(1, len(f)):
            u[t, n:] = self.extension[n:] @ u[t, :n] - self.mu_b * f[t] / self.totals
            u[t + 1, :n] = 2 * u[t, :n] - u[t - 1, :n] + dt**2 * (self.flow[:n] @ u[t]) / mu
        return u[:-1]

    def nd_matrix(self, eigenvalues, values, T, dt):
        b, c = self.b, {1: 0 * eigenvalues, 2: 0 * eigenvalues - 1}
        for k in range(3, 2 * T + 1):
            c[k] = (2 - dt**2 * eigenvalues) * c[k - 1] - c[k - 2]
        blocks = {k: dt**2 * (values.T * c[k]) @ values * self.mu_b for k in c}
        blocks[1] -= np.diag(self.mu_b / self.totals)
        matrix = np.zeros((2 * T + 1, b, 2 * T + 1, b))
        for t in range(1, 2 * T + 1):
            for k in range(1, t + 1):
                matrix[t, :, t + 1 - k] = blocks[k]
        return matrix.reshape((2 * T + 1) * b, -1)

    def time_operators(self, T):
        """R, J and P_T."""
        j = np.zeros((T - 1, 2 * T + 1))
        for t in range(1, T):
            j[t - 1, t + 1 + 2 * np.arange(T - t)] = 1
        blocks = (np.eye(T - 1)[::-1], j, np.eye(2 * T + 1)[1:T])
        return [np.kron(block, np.eye(self.b)) for block in blocks]

    def harmonics(self):
        inside = np.linalg.solve(self.flow[: self.n, : self.n], -self.flow[: self.n, self.n :])
        return np.vstack([inside, np.eye(self.b)])

    def control_operators(self, nd, T, dt):
        """W*W, and W* on the harmonic basis."""
        r, j, p = self.time_operators(T)
        adjoint_j, psi = r @ (p @ nd @ p.T) @ r @ j, self.harmonics()
        neumann = self.flow[self.n :] @ psi / self.mu_b[:, None]
        traces = [np.tile(trace, (2 * T + 1, 1)) for trace in (neumann, psi[self.n :])]
        return dt**2 * (adjoint_j @ p.T - j @ nd @ p.T), dt**2 * (
            adjoint_j @ traces[0] - j @ traces[1]
        )

    def algorithm(self, eigenvalues, values, T, dt):
        connecting, adjoints = self.control_operators(
            self.nd_matrix(eigenvalues, values, T, dt), T, dt
        )
        controls = np.linalg.lstsq(connecting, adjoints, rcond=1e-14)[0]
        gram = controls.T @ (np.tile(self.mu_b, T - 1)[:, None] * adjoints)
        psi, (i, k) = self.harmonics()[: self.n], np.triu_indices(self.b)
        return np.linalg.lstsq((psi[:, i] * psi[:, k]).T, gram[i, k], rcond=1e-15)[0]
