import jax
import numpy as np
import pytest

import gelfand_jax as gj
from gelfand_jax.data.copies import originals_of
from gelfand_jax.estimation.case import checked_case

VALUES = np.array([[0.123456789], [np.nan]])
MODES = gj.Spectrum([1.0, 2.0], VALUES)


def test_a_copy_is_known_even_with_fewer_digits():
    others = gj.Spectrum([1.0, 2.0], 1.001 * VALUES), gj.Spectrum([1.0], VALUES[:1])
    sums = [gj.Measurement(lambda _, mu, k=k: mu[k], 1.0) for k in (0, 1)]
    several = [MODES, *others, gj.Spectrum([1.0, 2.0], VALUES.round(6)), *sums, sums[0]]
    assert originals_of(several) == [0, 1, 2, 0, 4, 5, 4]
    assert jax.eval_shape(lambda x: np.zeros(originals_of([x, x])[1]), MODES).shape == (1,)


def test_a_fit_is_told_of_a_copy():
    with pytest.warns(gj.Notice, match="Data set 2 is a copy of data set 1"):
        checked_case(gj.Graph.from_edges([(0, 1)], sensors=[0]), [MODES, MODES])
