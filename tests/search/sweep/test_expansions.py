import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._core.factored import factor
from jaxmm._numerics.sections import Split
from jaxmm._search.sweep.expansions import Kautz, PartialFractions, expand

LAGS = np.eye(7, k=-1) - np.eye(7)
PLANTS = {
    "modes": lambda: oracles.random_plant(0, 9, 2, 3),
    "double pairs": oracles.defective_plant,
    "one real pole, seven times": lambda: jaxmm.StateSpace(
        LAGS, np.eye(7)[:, :2], np.eye(7)[4:]
    ),
    "discrete": lambda: jaxmm.StateSpace(
        scipy.linalg.expm(LAGS), np.eye(7)[0], np.eye(7)[6], dt=1.0
    ),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_terms_sum_to_the_transfer_function(name):
    plant, s = PLANTS[name](), np.array([0, 0.3j, 0.5 + 2j, 40j, -0.1 + 1j])
    expansion, rate = expand(factor(plant))
    assert isinstance(expansion, PartialFractions if name == "modes" else Kautz)
    lanes = Split(jnp.array([s.real / rate]), jnp.array([s.imag / rate]))
    re, im = expansion(lanes).values
    if plant.dt is None:
        expected = oracles.transfer(plant, s)
    else:
        expected = oracles.transfer(plant, (1 + s) / (1 - s))
        expected *= np.sqrt(2) / (1 - s)[:, None, None]
    norm = oracles.h2_norm(*oracles.matrices(plant), plant.dt is not None)
    found = np.moveaxis((re + 1j * im)[:, :, 0], -1, 0)
    assert_allclose(found, expected * np.sqrt(rate) / norm, atol=1e-12)
