"""Blocks of unknowns."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gelfand_jax.estimation.blocks import Block, Factors, Terms


@pytest.mark.parametrize("kind", [Terms, Factors])
def test_a_derivative_by_hand_is_the_one_that_a_new_block_gets(kind, rng):
    places = {"rows": np.array([0, 2, 3]), "columns": np.array([1, 0, 1])}
    block = kind("errors", "springs", np.ones(2), **places, coefficients=rng.normal(size=3))
    point = rng.normal(size=2), rng.normal(size=(2, 5))
    field = {"springs": rng.uniform(1, 2, 4)}, {"springs": rng.normal(size=(4, 5))}
    assert_allclose(block.push(*point, *field), Block.push(block, *point, *field), rtol=1e-12)


def test_blocks_with_the_same_fields_never_share_compiled_code():
    """`jit` finds its code by this comparison, once two hashes fall close together."""
    arrays = np.ones(1), np.zeros(1, int), np.zeros(1, int), np.ones(1)
    adds, multiplies = (kind("errors", "springs", *arrays) for kind in (Terms, Factors))
    assert jax.tree.structure(adds) != jax.tree.structure(multiplies)
    assert type(jax.jit(lambda x: x)(multiplies)) is Factors
    assert jax.tree_util.keystr(jax.tree.leaves_with_path(adds)[0][0]) == ".std"
