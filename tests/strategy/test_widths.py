import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gelfand_jax.strategy.widths import COST_OF_A_BLOCK, WIDTHS, BlockModel


def regression(rng, columns, truth, sizes):
    values = columns @ truth + rng.normal(size=len(columns))
    return values, BlockModel(columns.T @ columns, values @ columns, sizes, [np.inf] * len(sizes))


def test_the_evidence_is_that_of_the_marginal_distribution(rng):
    columns = 10 * rng.normal(size=(12, 5))
    values, model = regression(rng, columns, rng.normal(0, 0.3, 5), [2, 3])
    prior = np.diag(np.repeat([0.25, 0.5], [2, 3]) ** 2)
    densities = [
        multivariate_normal.logpdf(values, cov=np.eye(12) + share * columns @ prior @ columns.T)
        for share in (1, 0)
    ]
    expected = 2 * (densities[0] - densities[1]) - 2 * COST_OF_A_BLOCK
    assert model.evidence((0.25, 0.5)) == pytest.approx(expected)
    covariance = np.linalg.inv(columns.T @ columns + np.linalg.inv(prior))
    mean, found = model.posterior((0.25, 0.5), np.eye(5))
    np.testing.assert_allclose(found, covariance, atol=1e-10)
    np.testing.assert_allclose(mean, covariance @ (values @ columns), atol=1e-10)


def test_the_likeliest_widths_are_the_best_of_all(rng):
    columns = 30 * rng.normal(size=(40, 6))
    _, model = regression(rng, columns, np.array([0, 0, 0, 0.2, -0.1, 0.3]), [3, 3])
    best = max(itertools.product([0.0, *WIDTHS], repeat=2), key=model.evidence)
    assert model.likeliest(model.none, range(2)) == best and best[0] == 0 and best[1] > 0.1


def test_the_sampler_visits_blocks_that_stand_in_for_each_other(rng):
    columns = np.repeat(30 * rng.normal(size=(40, 1)), 2, axis=1)
    _, model = regression(rng, columns, np.array([0.2, 0]), [1, 1])
    draws = np.array(model.sampled((0.25, 0.0), range(2)))
    assert 0.15 < np.mean(draws[:, 0] > draws[:, 1]) < 0.85
