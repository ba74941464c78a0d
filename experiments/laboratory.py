"""Tests as a laboratory makes them: towers and meshes seen through imperfect instruments.

All data come from NumPy and SciPy. A blemish changes a `Bench`, which is then measured as a
frequency response, as one blow, or as a long record of a random force.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.signal
from problems import as_built, chain, full_matrices, mesh, natural_hertz

import gelfand_jax as gj

TUTORIAL = {"edge_std": 0.3, "gain_std": 0.03, "model_error": 0.05}


@dataclass
class Bench:
    """A structure with its instruments. Its frequencies are angular.

    Attributes:
        rows: The place of each sensor in the matrices. The first sensor is at the drive.
        stages: Each takes s and the response (lines, sensors), and returns what is read instead.
        faults: Each takes the time and a record's traces, and returns them spoilt.
        loss: A loss factor, which is the same at every frequency.
        force_noise: The noise in the measured force, relative to the force.
    """

    masses: np.ndarray
    dashpots: np.ndarray
    stiffness: np.ndarray
    rows: list
    low: float
    top: float
    stages: list = field(default_factory=list)
    faults: list = field(default_factory=list)
    loss: float = 0.0
    force_noise: float = 0.0

    def accelerance(self, omega):
        s = 1j * np.asarray(omega)[:, None, None]
        system = (1 + 1j * self.loss) * self.stiffness + s * self.dashpots + s**2 * self.masses
        moved = np.linalg.solve(system, np.eye(len(self.masses))[:, self.rows[:1]])
        values = (s**2 * moved)[:, self.rows, 0]
        for stage in self.stages:
            values = stage(s[:, 0], values)
        return values

    def motion(self, force, dt):
        """The steady response to a force that repeats."""
        omega = 2 * np.pi * np.fft.rfftfreq(len(force), dt)
        return np.fft.irfft(self.accelerance(omega) * np.fft.rfft(force)[:, None], axis=0)

    def filter(self, numerator, denominator, sensors=True):
        def stage(s, values):
            gain = np.polyval(numerator, s) / np.polyval(denominator, s)
            return np.where(sensors, gain, 1) * values

        self.stages.append(stage)

    def one_sensor(self, rng):
        return np.arange(len(self.rows)) == rng.integers(len(self.rows))


def delay(bench, rng):
    lag = rng.uniform(0.02, 0.4) / bench.top
    bench.stages.append(lambda s, values: np.exp(-s * lag) * values)


def skew(bench, rng):
    lags = rng.uniform(0.02, 0.3) / bench.top * bench.one_sensor(rng)
    bench.stages.append(lambda s, values: np.exp(-s * lags) * values)


def anti_alias(bench, rng):
    corner = rng.uniform(2, 4) * bench.top
    bench.filter(*scipy.signal.butter(rng.integers(1, 5), corner, analog=True))


def mounting(bench, rng):
    omega, sensors = rng.uniform(4, 8) * bench.top, bench.one_sensor(rng) | (rng.random() < 0.5)
    bench.filter([omega**2], [1, 0.1 * omega, omega**2], sensors)


def ac_coupling(bench, rng):
    bench.filter([1, 0], [1, rng.uniform(0.02, 0.15) * bench.low])


def modal_damping(bench, rng):
    eigenvalues, shapes = scipy.linalg.eigh(bench.stiffness, bench.masses)
    momenta, ratios = bench.masses @ shapes, rng.uniform(0.005, 0.03, len(shapes))
    bench.dashpots = momenta * (2 * ratios * np.sqrt(eigenvalues)) @ momenta.T


def sprung_masses(bench, rng):
    """A part of each weight hangs on a spring of its own, and has a mode above the band."""
    n = len(bench.masses)
    parts = np.diag(bench.masses) * rng.uniform(0.05, 0.25) * rng.uniform(0.5, 1, n)
    omega = rng.uniform(2.5, 4) * bench.top * rng.uniform(1, 1.2, n)

    def joined(matrix, links):
        return np.pad(matrix, (0, n)) + np.kron([[1, -1], [-1, 1]], np.diag(links))

    bench.masses = np.diag(np.append(np.diag(bench.masses) - parts, parts))
    bench.dashpots = joined(bench.dashpots, 0.04 * omega * parts)
    bench.stiffness = joined(bench.stiffness, omega**2 * parts)


def force_noise(bench, rng):
    bench.force_noise = rng.uniform(0.03, 0.2)


def hum(bench, rng):
    omega, size = 2 * np.pi * rng.choice([50, 60]) * rng.normal(1, 1e-3), rng.uniform(0.03, 0.3)
    phases = rng.uniform(0, 2 * np.pi, len(bench.rows))
    bench.faults.append(lambda t, x: x + size * x.std() * np.sin(omega * t[:, None] + phases))


def drift(bench, rng):
    offsets, slopes = rng.normal(0, 0.5, (2, len(bench.rows)))
    bench.faults.append(lambda t, x: x + x.std() * (offsets + np.outer(t / t[-1], slopes)))


def clipping(bench, rng):
    share = rng.uniform(0.6, 0.9)
    bench.faults.append(lambda t, x: np.clip(x, *(share * np.abs(x).max() * np.array([-1, 1]))))


def hysteresis(bench, rng):
    bench.loss, bench.dashpots = rng.uniform(0.02, 0.06), 0.1 * bench.dashpots


def cross_talk(bench, rng):
    mixing = np.eye(b := len(bench.rows)) + rng.uniform(0.003, 0.02) * rng.normal(size=(b, b))
    np.fill_diagonal(mixing, 1)
    bench.stages.append(lambda s, values: values @ mixing.T)


def creep(bench, rng):
    """The wax under the sensors creeps, so they lose gain and phase as the root of frequency."""
    size = rng.uniform(0.02, 0.1)
    bench.stages.append(lambda s, values: values / (1 + size * np.sqrt(s / bench.top)))


def structure(rng, watches_all=False):
    """A tower of 3 to 8 or a grounded mesh of 8 to 12, with its top mode at 20 to 40 Hz."""
    if rng.random() < 0.5:
        floors = int(rng.integers(3, 9))
        fewest = floors if watches_all else (floors + 3) // 2
        graph = chain(floors, rng, int(rng.integers(fewest, floors + 1)))
    else:
        graph = mesh(n := int(rng.integers(8, 13)), rng, n if watches_all else 6)
        graph = graph.replace(ground=rng.uniform(0.5, 1.5, n) * (rng.permutation(n) < 2))
    mu = 5 * 2 ** rng.uniform(-0.5, 0.5, len(graph.interior))
    unit = (rng.uniform(20, 40) / natural_hertz(graph, mu)[1]) ** 2
    return graph.replace(weights=unit * graph.weights, ground=unit * graph.ground), mu


def bench_for(graph, mu, stated, rng):
    """With its edges and gains as far off as is `stated`."""
    built = as_built(graph, stated.get("edge_std", 0), rng)
    low, high = natural_hertz(built, mu)
    damping = gj.Damping.from_ratio(rng.uniform(0.01, 0.03), low, high)
    *matrices, index = full_matrices(built, mu, damping)
    bench = Bench(*matrices, [index[x] for x in graph.boundary], 2 * np.pi * low, 2 * np.pi * high)
    gains = rng.lognormal(0, stated.get("gain_std", 0), 1 + len(bench.rows))
    bench.stages.append(lambda s, values: gains[0] * gains[1:] * values)
    return bench


def complex_noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def as_response(bench, graph, noise, rng):
    """300 lines. With noise in the force, it is an H1 estimate from 30 averages."""
    omega = np.linspace(0.5 * bench.low, 1.1 * bench.top, 300)
    values, coherence = bench.accelerance(omega), None
    if bench.force_noise:
        force = complex_noise(rng, 30, len(omega), 1)
        motion = values * (force + 30**0.5 * noise * complex_noise(rng, 30, *values.shape))
        force = force + bench.force_noise * complex_noise(rng, *force.shape)
        cross, power = (motion * force.conj()).sum(axis=0), (np.abs(force) ** 2).sum(axis=0)
        values = cross / power
        coherence = (np.abs(cross) ** 2 / power / (np.abs(motion) ** 2).sum(axis=0))[..., None]
    else:
        values = values * (1 + noise * complex_noise(rng, *values.shape))
    options = {"quantity": "acceleration", "coherence": coherence}
    return gj.FrequencyResponse(omega / 2 / np.pi, values[..., None], graph.boundary[:1], **options)


def as_record(bench, force, steps, dt, noise, rng):
    """The first `steps` of the response to a force that repeats after a much longer time."""
    force, motion = force[:steps], bench.motion(force, dt)[:steps]
    size = motion.std()
    for fault in bench.faults:
        motion = fault(dt * np.arange(steps), motion)
    motion = motion + noise * size * rng.normal(size=motion.shape)
    force = force + bench.force_noise * force.std() * rng.normal(size=steps)
    forces = np.outer(force, np.arange(len(bench.rows)) == 0)
    return gj.Recording(force=forces[None], acceleration=motion[None], dt=dt, continuous=True)


def as_blow(bench, graph, noise, rng):
    """500 samples of one blow, at 7 to 10 in the shortest period."""
    dt = 2 * np.pi / bench.top / rng.uniform(7, 10)
    force = 100 * np.exp(-(((np.arange(2**15) - 30) / 2.0) ** 2) / 2)
    return as_record(bench, force, 500, dt, noise, rng)


def as_random(bench, graph, noise, rng):
    """30,000 samples of a random force, at 5 in the shortest period."""
    spectrum = np.fft.rfft(rng.normal(size=2**15))
    force = np.fft.irfft(spectrum * (np.arange(len(spectrum)) < 0.7 * len(spectrum)))
    return as_record(bench, force, 30_000, 2 * np.pi / bench.top / 5, noise, rng)


LINEAR = [modal_damping, sprung_masses, delay, skew, anti_alias, mounting, ac_coupling]
# Each way of measuring, with the blemishes that it can have, in the order in which they act.
TESTS = {
    "response": (as_response, [*LINEAR, force_noise]),
    "blow": (as_blow, [*LINEAR, hum, drift, clipping]),
    "random force": (as_random, [*LINEAR, force_noise, hum, drift]),
}
# No block stands for these. Only cross-talk had any part in developing the code: one of its
# problems led to the limit on the filters of single channels.
HELD_OUT = [hysteresis, creep, cross_talk]


def measured(test, blemishes, stated, rng):
    """The graph as drawn, its weights, the data, and their level of noise. Where any spring may be
    missing, the weight of a vertex without a sensor is not determined, so all are then watched."""
    (graph, mu), noise = structure(rng, "model_error" in stated), 10 ** rng.uniform(-2.5, -1.7)
    bench = bench_for(graph, mu, stated, rng)
    for blemish in blemishes:
        blemish(bench, rng)
    return graph, mu, TESTS[test][0](bench, graph, noise, rng), noise
