import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_array_equal

import jaxmm
from jaxmm._methods.dispatch import source_of
from jaxmm._search.sweep.random_sets import draw_sets


def test_plain_draws_are_those_of_numpy():
    sets = jaxmm.random_points(oracles.random_plant(0), 4, 9, band=(2, 30), seed=5)
    logs = np.random.default_rng(5).uniform(np.log(2), np.log(30), (9, 4))
    expected = 1j * np.sort(np.exp(logs))
    assert_array_equal(sets.direct, expected[:, ::2])
    assert_array_equal(sets.swapped, expected[:, 1::2])


@pytest.mark.parametrize("order", [1, 4, 5])
def test_rows_are_those_of_the_whole_draw(order):
    source = source_of(oracles.random_plant(0), None)
    whole = draw_sets(source, order, 50, None, 3)
    part = draw_sets(source, order, 50, None, 3, rows=range(37, 64))
    jax.tree.map(assert_array_equal, part, whole[37:])
