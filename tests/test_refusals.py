"""Requests that cannot be honoured are refused, with their cause."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse

import jaxmm
from jaxmm import Experiment, Fit, InputError, Points, ReductionError, reduce

PLANT = jaxmm.StateSpace(-np.diag([1.0, 2.0, 4.0]), np.ones(3), np.ones(3))
SPARSE = jaxmm.StateSpace(scipy.sparse.csc_array(PLANT.A), PLANT.B, PLANT.C)
U = np.random.default_rng(0).normal(size=200)
RECORD = jaxmm.Record(U, PLANT.simulate(U, 0.1), 0.1)
BOX = jaxmm.BlackBox(lambda u: np.asarray(PLANT.simulate(u, 0.1)), 0.1)
FOUR = Points([1j, 2j], [3j, 4j])


def samples(inputs=1, outputs=1):
    w = np.linspace(0.1, 5, 40)
    plant = oracles.random_plant(0, 4, inputs, outputs)
    return jaxmm.FrequencyResponse(w, oracles.transfer(plant, 1j * w))


BAD_REQUESTS = {
    "Give True, or the kind": lambda: reduce(PLANT, 2, passive="yes"),
    "delay is 0.5": lambda: reduce(RECORD, 2, delay=0.5),
    "cannot be proved passive": lambda: reduce(RECORD, 2, delay=True, passive=True),
    "no points to hold": lambda: reduce(samples(), 2, on_axis=True),
    "as many outputs as inputs": lambda: reduce(samples(2, 1), 2, reciprocal=True),
    "from symmetric": lambda: reduce(samples(2, 2), 2, reciprocal=True),
    "Every sample is zero": lambda: reduce(
        jaxmm.FrequencyResponse([1.0, 2.0, 3.0], np.zeros(3)), 1
    ),
    "its own solver": lambda: reduce(
        BOX, 2, method=Experiment(time=9.0, exact_reference=True)
    ),
    "the box steps by 0.1": lambda: reduce(BOX, 2, method=Experiment(dt=0.2)),
    "discrete is 'yes'": lambda: Fit(discrete="yes"),
    "Leave it out, or give a jaxmm.Fit": lambda: jaxmm.validate(
        PLANT, RECORD, method=Experiment()
    ),
    "as long as an experiment": lambda: jaxmm.validate(
        jaxmm.StateSpace(-1.0, 1.0, 1.0, delay=30.0), RECORD
    ),
    "lies on a pole": lambda: PLANT.transfer([1j, -2.0]),
    "-4.* lies on a pole": lambda: SPARSE.transfer(-4.0),
    "no finite gradient|has no": lambda: reduce(
        PLANT, 2, objective=lambda plant, model: jnp.nan * model.C.sum()
    ),
}


@pytest.mark.parametrize("message", BAD_REQUESTS)
def test_a_bad_request_is_refused(message):
    with pytest.raises(InputError, match=message):
        BAD_REQUESTS[message]()


@pytest.mark.parametrize("plant", [PLANT, SPARSE], ids=["dense", "sparse"])
def test_more_points_than_states_give_no_model(plant):
    with pytest.raises(ReductionError, match="singular"):
        jaxmm.interpolate(plant, FOUR)


@pytest.mark.slow
def test_a_loss_of_zero_cannot_be_descended():
    with pytest.raises(ReductionError, match="A loss must be above zero"):
        jaxmm.optimize(
            PLANT, Points([1.0], [2.0]), objective=lambda _, model: 0 * model.C.sum()
        )


@pytest.mark.slow
def test_under_jit_what_would_raise_is_a_status():
    @jax.jit
    def outcome(B):
        result = reduce(jaxmm.StateSpace(PLANT.A, B, PLANT.C), 2)
        return result.status, result.error

    for B, expected in [
        ([1.0, np.nan, 1.0], jaxmm.Status.INVALID),
        ([1.0, 0.0, 0.0], jaxmm.Status.MINIMAL),
    ]:
        status, error = outcome(jnp.array(B))
        assert status == expected and np.isnan(error)
