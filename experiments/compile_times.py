"""How long `jit(problem.refine)` takes to compile and to run, beside the same fit on Optimistix."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from problems import rough

import gelfand_jax as gj


def on_optimistix(problem):
    """Levenberg-Marquardt on our residual, with the error bars of its Jacobian."""

    def residual(log_mu, _=None):
        return problem.residual({"log_mu": log_mu})

    def fit(params):
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        log_mu = optimistix.least_squares(residual, solver, params["log_mu"], throw=False).value
        jacobian = jax.jacfwd(residual)(log_mu)
        return jnp.exp(log_mu), jnp.sqrt(jnp.diag(jnp.linalg.inv(jacobian.T @ jacobian)))

    return fit


def cpu_seconds(function, params):
    """To compile, tracing included; and to run."""
    started = time.process_time()
    compiled = jax.jit(function).lower(params).compile()
    compiling = time.process_time() - started
    jax.block_until_ready(compiled(params))
    started = time.process_time()
    jax.block_until_ready(compiled(params))
    return compiling, time.process_time() - started


def comparisons():
    """For each kind of data: its name, our two times, and those of Optimistix."""
    jax.config.update("jax_enable_compilation_cache", False)
    graph = gj.lattices.rectangular(6, 5)
    mu = rough(graph, np.random.default_rng(0))
    kinds = {"an ND map": gj.nd_map(graph, mu, 8), "modes": gj.boundary_spectrum(graph, mu)}
    for name, exact in kinds.items():
        problem = gj.Problem(graph, gj.add_noise(exact, 1e-3, jax.random.key(0)))
        fits = problem.refine, on_optimistix(problem)
        yield name, *(cpu_seconds(fit, problem.initial) for fit in fits)
