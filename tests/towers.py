"""A tower of three on a laboratory's bench, for the tests of real measurements."""

import laboratory
import numpy as np

import gelfand_jax as gj

GRAPH = gj.Graph.from_edges([(0, 1), (1, 2)], [5e4, 4e4], sensors=[0, 1, 2], ground={0: 6e4})
MU = np.array([5.2, 6.0, 4.5])


def bench(rng, *blemishes, **stated):
    made = laboratory.bench_for(GRAPH, MU, stated, rng)
    for blemish in blemishes:
        blemish(made, rng)
    return made


def response(rng, *blemishes, **stated):
    return laboratory.as_response(bench(rng, *blemishes, **stated), GRAPH, 0.01, rng)


def blow(rng, *blemishes):
    return laboratory.as_blow(bench(rng, *blemishes), GRAPH, 0.01, rng)


def scores(result):
    return np.abs(np.asarray((result.mu - MU) / result.std))


def assert_solved(result, *phrases, within=0.01):
    assert result.status.ok, result.status.codes
    assert scores(result).max() < 4 and np.max(result.std / MU) < within
    for phrase in phrases:
        assert any(phrase in line for line in result.log), result.log
