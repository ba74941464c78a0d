"""Towers on a shaken base, for the reliability study. SciPy alone integrates them."""

import numpy as np
import scipy.signal
from problems import chain, full_matrices, natural_hertz

import gelfand_jax as gj

NOISE = 0.01
# The record has so many samples in the shortest period, and lasts so many of the longest.
SAMPLES_IN_PERIOD, PERIODS = 6, 24
# The motion is integrated on a step this many times finer than the samples.
FINE = 20
# The soil rings at this multiple of the tower's lowest frequency, with this damping ratio.
SOIL_PITCH, SOIL_DAMPING = (1.0, 4.0), 0.6


def quake(rng, steps, dt, soil_hertz):
    """An acceleration on the fine step: noise through the filter of Kanai and Tajimi, under an
    envelope that rises fast and fades. It has nothing near Nyquist's frequency."""
    hertz = np.fft.rfftfreq(steps * FINE, dt / FINE)
    ratio = 1j * hertz / soil_hertz
    soil = (1 + 2 * SOIL_DAMPING * ratio) / (1 + 2 * SOIL_DAMPING * ratio + ratio**2)
    spectrum = np.fft.rfft(rng.normal(size=steps * FINE)) * soil * (hertz < 0.35 / dt)
    time = np.maximum(np.linspace(-0.3, 8, steps * FINE), 0)
    signal = np.fft.irfft(spectrum) * time**2 * np.exp(-1.2 * time)
    return signal / np.abs(signal).max()


def shaken(graph, mu, damping, ground, dt):
    """The absolute accelerations at the sensors, from M r'' + D r' + K r = -M ground for the motion
    r against the base. `ground` is on the fine step, and the result on the samples."""
    masses, dashpots, stiffness, index = full_matrices(graph, mu, damping)
    n, restoring = len(mu), -np.linalg.solve(masses, np.hstack([stiffness, dashpots]))
    dynamics, push = np.vstack([np.eye(n, 2 * n, n), restoring]), np.repeat([[0], [-1]], n, axis=0)
    output = restoring[[index[x] for x in graph.boundary]]
    system = dynamics, push, output, np.zeros((len(output), 1))
    motion = scipy.signal.lsim(system, ground, np.arange(len(ground)) * dt / FINE)[1]
    return motion.reshape(len(ground), -1)[::FINE]


def earthquake(rng, kind):
    """A tower of 3 to 8, with the top and half of its floors watched. The floors' noise is 1%."""
    from families import Problem, noisy, weights_for  # which lists this family

    n = int(rng.integers(3, 9))
    graph = chain(n, rng, -(-n // 2))
    low, high = natural_hertz(graph, mu := weights_for(graph, rng, 3))
    damping = gj.Damping.from_ratio(rng.uniform(0.01, 0.05), low, high)
    dt = 1 / (SAMPLES_IN_PERIOD * high)
    ground = quake(rng, int(PERIODS / (low * dt)), dt, low * rng.uniform(*SOIL_PITCH))
    motion = shaken(graph, mu, damping, ground, dt)
    exact = gj.Recording(acceleration=motion[None], ground=ground[None, ::FINE], dt=dt)
    data = noisy(exact, NOISE, rng, kind)
    return Problem(graph, mu, data, NOISE, plan={"like": exact, "damping": damping})
