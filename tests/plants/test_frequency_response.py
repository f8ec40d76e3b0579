"""The weights of frequency samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm


def test_weights_are_sorted_and_summed_with_their_samples():
    values = [1j, 1 + 1j, 1.1 + 1j, 2j, np.nan, 50]
    plant = jaxmm.FrequencyResponse(
        [3, 1, 1, 2, 4, 2], values, weights=[1, 1, 3, 2, 0, 0]
    )
    assert_allclose(plant.frequencies, [1, 2, 3])
    assert_allclose(plant.values.ravel(), [1.075 + 1j, 2j, 1j])
    assert_allclose(plant.weights.ravel(), [4, 2, 1])


def test_a_weight_for_each_sample_serves_every_channel():
    plant = jaxmm.FrequencyResponse([1, 2], np.full((2, 3, 2), 1j), weights=[1, 5])
    assert plant.weights.shape == (2, 3, 2) and (plant.weights[1] == 5).all()
    assert jaxmm.FrequencyResponse([1, 2], [1j, 2j]).weights is None


@pytest.mark.parametrize(
    "values, weights, message",
    [
        ([1j, 2j, 3j], [1, 1], "have shape"),
        ([1j, 2j, 3j], [1, -1, 1], "negative"),
        ([1j, 2j, 3j], [1, np.inf, 1], "NaN or infinity"),
        ([1j, 2j, 3j], [1, 0, 0], "fewer than two"),
        (lambda s: 1 / s, [1, 1, 1], "sampled adaptively"),
    ],
)
def test_bad_weights(values, weights, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.FrequencyResponse([1, 2, 3], values, weights=weights)
