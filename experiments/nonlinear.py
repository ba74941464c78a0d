"""Towers that no linear model fits: with dry friction, or with a storey that stiffens as it leans.

SciPy integrates them. The strength of the effect is set from the motion of the linear tower, so
that it leaves a misfit of very roughly 5 to 20%.
"""

from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.interpolate
import scipy.signal
from problems import as_built, chain, full_matrices, natural_hertz

import gelfand_jax as gj

NOISE, EDGE_STD = 0.01, 0.1
SAMPLES_IN_PERIOD = 6
# The friction in each storey, as a share of the root mean square of the force in its spring.
FRICTION = (0.02, 0.05)
# The same for the cubic force in one storey.
CUBIC = (0.005, 0.025)
# While a blow rings out, these effects add up. So they are then only this share as strong.
RINGING_SHARE = 0.3
# Friction reaches its size within this share of a storey's typical speed.
SLIP = 0.1


def blow(rng):
    return np.exp(-(((np.arange(600) - 30) / 1.5) ** 2) / 2)


def sweep(rng):
    time = np.arange(2000)
    signal = scipy.signal.chirp(time, 0.003, time[-1], 1.2 / SAMPLES_IN_PERIOD, phi=-90)
    return np.pad(signal * scipy.signal.windows.tukey(len(time), 0.05), (10, 400))


def random_force(rng):
    low_pass = scipy.signal.butter(6, 2.6 / SAMPLES_IN_PERIOD)
    return scipy.signal.lfilter(*low_pass, np.pad(rng.normal(size=4000), (10, 0)))


class Tower(NamedTuple):
    """`graph` is the drawing and `built` the truth. `resistance(drifts, speeds)` gives the further
    force in each storey, and `volts` what the force's channel reads for each newton."""

    graph: gj.Graph
    built: gj.Graph
    mu: np.ndarray
    damping: gj.Damping
    force: np.ndarray
    dt: float
    volts: float
    resistance: object = None
    remark: str = ""

    def motion(self, mu):
        """The displacements, velocities and accelerations of the floors, with these weights."""
        _, dashpots, stiffness, _ = full_matrices(self.built, mu, self.damping)
        n, times = len(mu), self.dt * np.arange(len(self.force))
        drifts, top = np.eye(n) - np.eye(n, k=-1), np.eye(n)[-1]
        fine = scipy.signal.resample(self.force, 32 * len(times))
        restoring = np.hstack([stiffness, dashpots])

        def slope(state, time):
            step, share = divmod(min(32 * time / self.dt, len(fine) - 2), 1)
            push = fine[int(step)] + share * (fine[int(step) + 1] - fine[int(step)])
            loads = push * top - restoring @ state
            if self.resistance is not None:
                loads -= self.resistance(drifts @ state[:n], drifts @ state[n:]) @ drifts
            return np.append(state[n:], loads / mu)

        size = np.repeat([self.dt**2, self.dt], n) * self.force.std() / mu.mean()
        limits = {"rtol": 1e-5, "atol": 1e-5 * size, "hmax": self.dt}
        states = scipy.integrate.odeint(slope, np.zeros(2 * n), times, **limits)
        slopes = np.array([slope(*pair) for pair in zip(states, times, strict=True)])
        return states[:, :n], states[:, n:], slopes[:, n:]

    def record(self, mu, rng):
        motion = self.motion(mu)[2][:, list(self.graph.boundary)]
        motion = motion + NOISE * motion.std() * rng.normal(size=motion.shape)
        forces = np.outer(self.volts * self.force, np.equal(self.graph.boundary, len(mu) - 1))
        return gj.Recording(force=forces[None], acceleration=motion[None], dt=self.dt)

    @property
    def stated(self):
        return {"edge_std": EDGE_STD} | ({} if self.volts == 1 else {"drive_std": np.inf})


def tower(rng):
    """Of 3 to 6 floors, watched at each and driven at the top. Its springs are 10% off the drawing,
    and a third of the forces are in volts."""
    n = int(rng.integers(3, 7))
    graph, mu = chain(n, rng, list(range(n))), 5 * 2 ** rng.uniform(-0.5, 0.5, n)
    graph = graph.replace(weights=5e4 * graph.weights, ground=5e4 * graph.ground)
    low, high = natural_hertz(built := as_built(graph, EDGE_STD, rng), mu)
    damping = gj.Damping.from_ratio(rng.uniform(0.01, 0.03), low, high)
    test = (blow, sweep, random_force)[rng.integers(3)]
    volts = 10 ** rng.uniform(-3, 0) if rng.random() < 1 / 3 else 1
    linear = Tower(graph, built, mu, damping, test(rng), 1 / (SAMPLES_IN_PERIOD * high), volts)
    drifts, speeds = (np.diff(x, prepend=0).std(axis=0) for x in linear.motion(mu)[:2])
    forces = np.append(built.ground[0], built.weights) * drifts

    forces *= RINGING_SHARE if test is blow else 1
    rubbing = rng.uniform(*FRICTION, n) * forces
    hardening = rng.uniform(*CUBIC) * forces * np.eye(n)[rng.integers(n)]

    def friction(_, speed):
        return rubbing * np.tanh(speed / (SLIP * speeds))

    def cubic(drift, _):
        return hardening * (drift / drifts) ** 3

    resistance = (friction, cubic)[rng.integers(2)]
    return linear._replace(resistance=resistance, remark=f"{resistance.__name__}, {test.__name__}")
