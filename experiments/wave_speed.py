"""Waves under the user's plain jit, beside a tuned one and beside Deepwave.

The machine's speed drifts, so the rivals take turns, and each ratio is a median over those turns.
"""

import time
import warnings
from contextlib import contextmanager
from importlib.util import find_spec

import jax
import numpy as np

import gelfand_jax as gj
from gelfand_jax.forward import ballast

SIDE, STEPS, TURNS = 256, 1000, 5
# With this option LLVM vectorises the step unaided. Only an outermost jit can set it.
TUNED = {"xla_backend_optimization_level": 2}


@contextmanager
def without_ballast():
    shots, ballast.SHOTS = ballast.SHOTS, ()
    jax.clear_caches()
    try:
        yield
    finally:
        ballast.SHOTS = shots
        jax.clear_caches()


def deepwave_runs(mu, shots):
    """Its second-order scalar scheme, with no absorbing layer: a source for each shot, and a
    receiver at each vertex of the rim."""
    import deepwave
    import torch

    speed = torch.tensor(0.5 / np.sqrt(np.asarray(mu)).reshape(SIDE, SIDE))
    rim = np.argwhere(np.pad(np.zeros((SIDE - 2, SIDE - 2)), 1, constant_values=1))
    options = {
        "source_amplitudes": torch.randn(shots, 1, STEPS),
        "source_locations": torch.ones(shots, 1, 2, dtype=torch.long),
        "receiver_locations": torch.tensor(rim).repeat(shots, 1, 1),
    }

    def traces(speed):
        with warnings.catch_warnings(action="ignore"):
            # At this step it takes no substeps.
            return deepwave.scalar(speed, 1.0, 0.8, accuracy=2, pml_width=0, **options)[-1]

    def gradient():
        varying = speed.clone().requires_grad_()
        traces(varying).square().sum().backward()

    return [lambda: traces(speed), gradient]


def in_turns(runs):
    """Seconds, with a row for each turn after the first and a column for each run."""

    def seconds(run):
        started = time.perf_counter()
        jax.block_until_ready(run())
        return time.perf_counter() - started

    return np.array([[seconds(run) for run in runs] for _ in range(1 + TURNS)])[1:]


def races(shots, rng):
    """For the forward run and then the gradient: a name, our seconds, and the ratios in words."""
    graph = gj.lattices.rectangular(SIDE, SIDE, 0.25)
    arrays = rng.uniform(1, 2, SIDE**2), rng.normal(size=(shots, STEPS, 4 * SIDE))
    mu, source = jax.device_put([x.astype("f4") for x in arrays])

    def forward(mu, source):
        return gj.boundary_response(graph, mu, source)

    functions = forward, jax.grad(lambda *inputs: (forward(*inputs) ** 2).sum())
    plain = [jax.jit(f).lower(mu, source).compile() for f in functions]
    with without_ballast():
        tuned = [jax.jit(f, compiler_options=TUNED).lower(mu, source).compile() for f in functions]
    rival = deepwave_runs(mu, shots) if find_spec("deepwave") else None
    for k, name in enumerate(("waves", "their gradient")):
        runs = [lambda f=f: f(mu, source) for f in (plain[k], tuned[k])]
        times = in_turns(runs if rival is None else [*runs, rival[k]])
        ratios = np.median(times / times[:, :1], axis=0)
        remark = f"{1 / ratios[1]:.2f} of the time with the compiler option"
        if rival is not None:
            remark += f"; {ratios[2]:.2f}x Deepwave"
        yield name, times[:, 0].min(), remark
