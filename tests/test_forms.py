"""However a plant is written, it gets the same error, and that error is true.

JAXMM_FORM_SEEDS=200 tries that many plants in each form.
"""

import functools
import os

import forms
import high_precision
import numpy as np
import pytest

import jaxmm

SEEDS = range(int(os.environ.get("JAXMM_FORM_SEEDS", 3)))

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::DeprecationWarning:control.statesp"
)


def stable_part(result, kept):
    """The model's first states; those that it keeps come last."""
    model, states = result.model, slice(result.model.order - kept)
    A, B, C = (np.asarray(x) for x in (model.A, model.B, model.C))
    return jaxmm.StateSpace(A[states, states], B[states], C[:, states], dt=model.dt)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "form", forms.CONTINUOUS + forms.DISCRETE, ids=lambda form: form.__name__
)
def test_every_form_gives_the_plants_error(form, seed):
    rng = np.random.default_rng([seed, *form.__name__.encode()])
    plant, plain = forms.draw(rng), forms.chain
    if form in forms.DISCRETE:
        step = forms.step_for(plant, rng, form)
        form, plain = (
            functools.partial(f, step=step) for f in (form, forms.sampled_chain)
        )
    written, usual = form(plant, rng), plain(plant, rng)
    result = jaxmm.reduce(written.system, plant.order + written.kept)
    expected = jaxmm.reduce(usual.system, plant.order)

    kept = result.status == jaxmm.Status.UNSTABLE_PART_KEPT
    assert kept == bool(written.kept)
    assert any("can grow unseen" in x for x in result.notes) == bool(written.hidden)
    assert result.error == pytest.approx(expected.error, rel=1e-2, abs=1e-7)
    model = stable_part(result, written.kept)
    true = high_precision.h2_error(written.typed or usual.typed, model)
    assert result.error == pytest.approx(
        true, rel=1e-3, abs=1e-10 if written.typed else 1e-6
    )


@pytest.mark.parametrize(
    ("form", "seed"), [(forms.singular_mass, 15), (forms.mixed_singular_mass, 33)]
)
def test_a_pole_near_the_contour_of_a_descriptor_plant_widens_it(form, seed):
    test_every_form_gives_the_plants_error(form, seed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", forms.HARD, ids=lambda form: form.__name__)
def test_the_error_of_an_ill_conditioned_plant_is_true(form, seed):
    rng = np.random.default_rng([seed, *form.__name__.encode()])
    written = form(rng)
    result = jaxmm.reduce(written.system, int(rng.integers(2, 5)))
    assert result.status in (jaxmm.Status.OK, jaxmm.Status.MINIMAL)
    true = high_precision.h2_error(written.typed, result.model)
    bound = any("show at least" in note for note in result.notes)
    assert result.error == pytest.approx(true, rel=1e-3, abs=1e-6 if bound else 1e-8)
    assert result.status == jaxmm.Status.OK or true < 1e-9
