import dataclasses

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from oracles import h2_error, matrices, random_plant, transfer
from parametric_cases import oscillator, rms, true_error, two_modes

import jaxmm
from experiments.parametric_plants import FAMILIES
from jaxmm.parametric import reduce

slow = pytest.mark.slow
# The error of two_modes without its lag, by SciPy. The best model has less.
WITHOUT_LAG = true_error(
    two_modes, lambda p: dataclasses.replace(two_modes(p), B=[0, 1, 0, 0.3, 0])
)


@slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [
        # 1.05 times reducing afresh; for the last two, 2.2 and 2.5 times.
        ("penzl", 1.54e-4),
        ("synthetic", 0.095),
        ("tower", 0.039),
        ("crossing", 0.15),
        ("transport", 0.0633),
        ("blocks", 0.0062),
        ("absorber", 0.095),
    ],
)
def test_the_benchmark_families(name, bound):
    family = FAMILIES[name]
    result = reduce(*family)
    error = true_error(family.build, result.model, family.drawn(20, 0))
    assert error < bound
    assert error / 2 < result.error < 2 * error


def test_the_figures_are_those_of_scipy_at_values_that_were_not_fitted():
    built, told = [], []

    def build(p):
        built.append(p[0])
        return matrices(two_modes(p))

    result = reduce(build, 1, 2, 2, budget=9, progress=lambda *x: told.append(x))
    assert len(set(built)) == len(built) == result.plants <= 9
    assert sorted(built) == sorted([*result.values.flat, *result.fitted_values.flat])
    errors = [h2_error(two_modes(p), result.model(p)) for p in result.values]
    np.testing.assert_allclose(result.errors, errors, rtol=1e-4)
    assert result.error == pytest.approx(rms(errors), 1e-4)
    assert result.worst_error == pytest.approx(max(errors), 1e-4)
    afresh = jaxmm.reduce(two_modes(result.values[0]), 2).error
    assert result.afresh_errors[0] == pytest.approx(afresh, 1e-4)
    assert [done for done, _ in told] == list(range(1, told[-1][1] + 1))
    assert "from 9 plants" in repr(result) and not result.estimated


@slow
def test_several_channels_in_discrete_time_keep_what_belongs_to_them():
    base = random_plant(3, states=3, inputs=2, outputs=2)

    def build(p):
        plant = jaxmm.StateSpace(base.A - p[0] * np.eye(3), base.B, p[1] * base.C)
        return dataclasses.replace(
            plant.sample(0.1),
            D=[[0, 0.5], [p[0], 0]],
            input_names=["a", "b"],
            delay=0.1 * p[1],
            y0=[p[0], 7],
        )

    model, p = reduce(build, [0, 1], [1, 2], 3, budget=30).model, [0.37, 1.61]
    assert h2_error(build(p), model(p)) < 2e-3
    assert (model(p).dt, model(p).input_names, model(p).u0) == (0.1, ("a", "b"), None)
    assert model(p).D[0].tolist() == [0, 0.5]
    found = model(p).D[1, 0], model(p).delay, *model(p).y0
    np.testing.assert_allclose(found, [0.37, 0.161, 0.37, 7], rtol=2e-3)


@slow
def test_units_and_signs_do_not_matter():
    def build(p):
        A, B, C = matrices(two_modes(-1e12 * p))
        return jaxmm.StateSpace(1e9 * A, 1e-5 * B, 1e-7 * C)

    model = reduce(build, [-2e-12], [-1e-12], 4, budget=14).model
    assert true_error(build, model, [[-1.3e-12], [-1.8e-12]]) < WITHOUT_LAG


@slow
def test_a_sparse_plant_whose_mesh_changes():
    def build(p):
        """p / (p + s) is the first of these lags, and the others are weak."""
        rates = np.append(p[0], np.linspace(50, 900, int(700 * p[0])))
        B = np.append(p[0], np.full(len(rates) - 1, 1e-5))
        return jaxmm.StateSpace(scipy.sparse.diags_array(-rates), B, np.ones(len(B)))

    result = reduce(build, [1], [2], 1, budget=10)
    assert transfer(result.model([1.4]), 1j).item() == pytest.approx(
        1.4 / (1.4 + 1j), 1e-3
    )
    assert result.estimated and len(result.notes) == 1


@slow
def test_a_black_box():
    def build(p):
        held = scipy.signal.cont2discrete((*matrices(two_modes(p)), [[0]]), 0.05)
        return jaxmm.BlackBox(lambda u: scipy.signal.dlsim(held, u)[1], 0.05)

    result = reduce(build, [1], [2], 4, budget=9)
    error = true_error(two_modes, result.model)
    assert error < WITHOUT_LAG and error / 2 < result.error < 2 * error


@slow
def test_records_at_operating_points():
    rng, pairs = np.random.default_rng(0), []
    for p in np.linspace(1, 2, 6):
        u = rng.normal(size=1200) + rng.normal()
        y = np.ravel(oscillator([p]).simulate(u, 0.2))
        pairs.append(
            (p, jaxmm.Record(u, 5 * p + y + 0.003 * rng.normal(size=1200), 0.2))
        )
    result = reduce(pairs, order=2)
    assert true_error(oscillator, result.model) < 2 * result.error < 0.05
    model = result.model([1.5])
    at_zero = model.y0 - transfer(model, 0).real.item() * model.u0
    assert at_zero[0] == pytest.approx(7.5, abs=0.02)


@slow
@pytest.mark.parametrize("dt", [None, 0.2])
def test_frequency_samples_are_fitted_in_their_band(dt):
    frequencies = np.geomspace(0.1, 5, 40)

    def measured(p):
        plant = oscillator([p]) if dt is None else oscillator([p]).sample(dt)
        s = np.exp(1j * frequencies * dt) if dt else 1j * frequencies
        return transfer(plant, s)

    values = np.linspace(1, 2, 6)
    pairs = {p: jaxmm.FrequencyResponse(frequencies, measured(p), dt) for p in values}
    result = reduce(pairs, order=2)
    found = result.model([1.5]).frequency_response(frequencies)
    np.testing.assert_allclose(found, measured(1.5), atol=1e-3)
    assert result.values.ravel().tolist() == values[1:-1].tolist()


@slow
def test_a_list_is_judged_by_fits_that_have_not_seen_the_value():
    """The plant at one value is 20% off the smooth family, which no other foretells."""
    values = np.linspace(1, 2, 7)
    pairs = [(p, oscillator([p]) * (1.25 if p == 1.5 else 1.0)) for p in values]
    result = reduce(pairs, order=2)
    assert result.errors[result.values.ravel() == 1.5] == pytest.approx(0.2, abs=0.03)
    assert any("more values" in note or "jump" in note for note in result.notes)


@slow
def test_a_tolerance_gives_the_lowest_order_that_meets_it():
    result = reduce(two_modes, [1], [2], tol=WITHOUT_LAG, budget=14)
    assert result.model.order == 4
    assert true_error(two_modes, result.model) < WITHOUT_LAG


@slow
def test_a_tolerance_that_the_budget_cannot_meet_is_refused_with_the_best_model():
    with pytest.raises(jaxmm.ReductionError, match="from 6 plants") as caught:
        reduce(oscillator, [1], [30], tol=1e-6, budget=6)
    assert caught.value.result.error > 1e-6


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_a_search_that_is_cut_short_leaves_its_best_model(stop):
    built = []

    def build(p):
        if len(built) == 22:
            raise stop
        built.append(p)
        return oscillator(p)

    with pytest.raises((KeyboardInterrupt, jaxmm.InputError)) as caught:
        reduce(build, [1], [3], 2)
    assert true_error(oscillator, caught.value.result.model) < 1e-2


def lag(p):
    return jaxmm.StateSpace(-p[0], 1, 1)


def changing(**changes):
    return lambda p: dataclasses.replace(lag(p), **(changes if p[0] == 2 else {}))


LIST = [(p, lag([p])) for p in (1, 2, 3)]
SAMPLES = jaxmm.FrequencyResponse([1, 2, 3], 1 / (1 + 1j * np.arange(1, 4)))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lag, [1, 2], [2, 2], 1), {}, r"p\[1\] ranges from 2 to 2.*empty"),
        ((lag, [3], [2], 1), {}, r"p\[0\] ranges from 3 to 2.*reversed"),
        ((lag, [], [], 1), {}, "low has shape"),
        ((lag, [1], [np.inf], 1), {}, "high holds NaN or infinity"),
        ((lag, [1], [2, 3], 1), {}, "low has 1 entries and high has 2"),
        ((lag, [1] * 11, [2] * 11, 1), {}, "11 parameters are over the limit of 10"),
        ((lag,), {"order": 1}, "Give both low and high"),
        ((lag, 1, 2), {}, "either an order"),
        ((lag, 1, 2, 1), {"tol": 0.1}, "not both"),
        ((lag, 1, 2, 1), {"budget": 5}, "budget is 5.*6 or more"),
        ((lag, 1, 2, 1), {"method": jaxmm.Experiment(time=9.0)}, "own moments"),
        ((lag, -1, 3, 1), {}, r"At p = \[-1\]: The plant is unstable"),
        ((lambda p: p[1], 1, 4, 1), {}, r"build raised IndexError at p = \[2\]"),
        ((lambda p: None, 1, 4, 1), {}, r"At p = \[2\]: A NoneType is not a plant"),
        ((lambda p: (-1, p, 1), 0, 1, 1), {}, r"At p = \[0\]: .* no dynamics"),
        ((changing(B=[[1, 1]], D=None), 1, 2, 1), {}, r"inputs=2 at p = \[2\]"),
        ((changing(A=0.5, dt=0.1), 1, 2, 1), {}, r"dt=0.1 at p = \[2\]"),
        ((changing(output_names=["y"]), 1, 2, 1), {}, r"output_names=.* at p = \[2\]"),
        ((lag([1]), 1, 2, 1), {}, "build is a StateSpace"),
        ((LIST, 1), {}, "order="),
        ((LIST[:2],), {"order": 1}, "at 2 values.*at least 3"),
        ((LIST, 1, 2, 1), {}, r"p = \[3\], outside the box"),
        ((LIST,), {"order": 1, "budget": 9}, "budget is for a function"),
        (([*LIST, ([1, 2], lag([1]))],), {"order": 1}, "same number of parameters"),
        (([*LIST, (4, SAMPLES)],), {"order": 1}, "only one is frequency samples"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        reduce(*arguments, **options)


def test_a_model_too_large_is_refused_before_many_plants_are_built():
    built = []
    with pytest.raises(jaxmm.InputError, match="over the limit of 8,000"):
        reduce(lambda p: built.append(p) or random_plant(0, 2, 4, 4), 0, 1, 400)
    assert len(built) == 3


@slow
@pytest.mark.parametrize(("slope", "noted"), [(0, False), (1, True)])
def test_a_list_that_leaves_part_of_the_box_empty_gets_a_note(slope, noted):
    """A grid, or the same number of values along its diagonal."""
    grid = [(x, y) for x in (1, 1.5, 2) for y in (1, 1.5, 2)]
    values = np.linspace([1, 1], [2, 2], 9) if slope else grid
    result = reduce([(p, lag(p) * p[1]) for p in values], order=1)
    assert any("No plant is near" in note for note in result.notes) == noted
