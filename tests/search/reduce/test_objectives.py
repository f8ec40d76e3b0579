"""`reduce` for an objective, a loss and `match`, on each kind of plant."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse

import jaxmm
from experiments.objectives import case_of, read_rows
from experiments.panels import modal_response, panel_error, peak_gain
from jaxmm import H2, Peak, StateSpace

pytestmark = pytest.mark.filterwarnings("error")

PLANT, BAND = oracles.random_plant(3, 12), H2((2, 5))
STEP = np.ones(60)


def step_loss(plant, model):
    wanted = plant.simulate(STEP, 0.1)
    return jnp.linalg.norm(model.simulate(STEP, 0.1) - wanted) / jnp.linalg.norm(wanted)


def miss(plant, model, frequencies):
    full, small = (modal_response(x, np.array(frequencies)) for x in (plant, model))
    return np.abs(full - small).max() / np.abs(full).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "index", oracles.rows_to_run(range(20), [0, 2, 9, 11, 15, 16, 19])
)
def test_the_table_of_objectives(index):
    data = oracles.data_file("objectives.csv").parent
    row = read_rows(data)[index]
    case = case_of(data, row)
    result = case.reduce()
    error = panel_error(case.goal, case.plant, result.model)
    assert error <= 1.02 * float(row["best_known"])
    assert result.error == pytest.approx(error, rel=2e-3)
    assert np.linalg.eigvals(result.model.A).real.max() < 0
    assert peak_gain(result.model) <= 2 * peak_gain(case.plant)
    if row["lower_bound"]:
        assert result.peak_bound == pytest.approx(float(row["lower_bound"]), rel=2e-3)
    else:
        assert not result.model.D.any()
        overall = oracles.h2_error(case.plant, result.model)
        assert result.overall_error == pytest.approx(overall, rel=1e-3)
    if case.match and "build" not in row["file"]:  # whose steady state is zero
        assert miss(case.plant, result.model, case.match) < 1e-9


@pytest.mark.slow
def test_one_state_fewer_meets_the_hankel_bound():
    # The optimal Hankel-norm approximation is then optimal in the peak error too.
    plant = oracles.random_plant(0, 5)
    A, B, C = oracles.matrices(plant)
    solve = scipy.linalg.solve_continuous_lyapunov
    least = np.sqrt(
        np.linalg.eigvals(solve(A, -B @ B.T) @ solve(A.T, -C.T @ C)).real.min()
    )
    result = jaxmm.reduce(plant, 4, objective=Peak())
    assert result.error == pytest.approx(least / peak_gain(plant), rel=2e-3)
    assert result.points is None and any("no points" in x for x in result.notes)


@pytest.mark.parametrize("match", [None, [0.0]])
def test_a_band_gets_the_least_that_scipy_finds(match):
    frequencies, weights = np.polynomial.legendre.leggauss(60)
    s, goal = 1j * (1.5 + 1.5 * frequencies), H2((0, 3))
    wanted, steady = (
        oracles.transfer(PLANT, s).ravel(),
        oracles.transfer(PLANT, 0).item(),
    )

    def misfit(x):
        a, b = np.exp(x[:2])
        model = (x[2] * s + (steady * b if match else x[3])) / (s**2 + a * s + b)
        return (np.sqrt(weights) * (model - wanted)).view(float)

    starts = np.random.default_rng(0).normal(size=(12, 4))
    least = min(scipy.optimize.least_squares(misfit, x).cost for x in starts)
    least = np.sqrt(2 * least / (weights @ np.abs(wanted) ** 2))
    result = jaxmm.reduce(PLANT, 2, objective=goal, match=match)
    assert result.error == pytest.approx(least, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "channels, dt, goal, match",
    [
        ((1, 3), None, H2((0.5, 3)), [0.0, 1.0]),
        ((3, 2), None, Peak(input_weight=[1, 10, 0.1]), [2.0]),
        ((2, 2), 0.2, Peak((1, 5), equalize=True), None),
        ((1, 1), 0.2, H2(relative=True), [0.0, np.pi / 0.2]),
    ],
)
def test_requests_combine(channels, dt, goal, match):
    plant = oracles.random_plant(2, 12, *channels, dt)
    plant = StateSpace(plant.A, plant.B, plant.C, np.full(plant.D.shape, 0.2), dt)
    result = jaxmm.reduce(plant, 6, objective=goal, match=match)
    assert result.error == pytest.approx(
        panel_error(goal, plant, result.model), rel=2e-3
    )
    assert result.error < 0.9 * panel_error(goal, plant, jaxmm.reduce(plant, 6).model)
    assert result.model.dt == dt and peak_gain(result.model) <= 2 * peak_gain(plant)
    if match:
        assert miss(plant, result.model, match) < 1e-9
        assert np.array_equal(result.model.D, plant.D)


@pytest.mark.slow
def test_equalize_keeps_a_channel_in_small_units():
    A, ones = np.diag([-1.0, -3, -9, -0.5, -2, -20]), np.ones((3, 1))
    B = scipy.linalg.block_diag(ones, ones)
    results = [
        jaxmm.reduce(StateSpace(A, B, B.T * units), 4, objective=H2(equalize=True))
        for units in (1, np.array([[1e5], [1e-9]]))
    ]
    alone = [
        jaxmm.reduce(StateSpace(A[k, k], ones, ones.T), 2).error
        for k in (slice(3), slice(3, 6))
    ]
    for result in results:
        assert result.error == pytest.approx(
            np.sqrt(np.mean(np.square(alone))), rel=1e-3
        )
        assert np.diag(result.channel_errors) == pytest.approx(alone, rel=1e-2)


@pytest.mark.slow
def test_relative_follows_a_stop_band():
    plant = scipy.signal.lti(*scipy.signal.butter(12, 1, analog=True, output="zpk"))
    frequencies = np.linspace(0, 2.2, 500)
    wanted = plant.freqresp(frequencies)[1]
    errors = [
        np.abs(modal_response(result.model, frequencies).ravel() / wanted - 1).max()
        for result in (
            jaxmm.reduce(plant, 8, objective=x)
            for x in (Peak((0, 2.2), relative=True), None)
        )
    ]
    assert errors[0] < 0.05 and errors[1] > 1


def test_relative_at_a_zero_works_and_says_how():
    notch = np.poly([3j, -3j]).real
    plant = scipy.signal.lti(
        np.polymul(notch, [1, 4, 3]), np.poly([-1.1, -2, -3.3, -5, -8])
    )
    result = jaxmm.reduce(plant, 3, objective=H2(relative=True))
    assert result.error < 0.1 and abs(result.model.frequency_response(3.0)) < 1e-3
    assert any(
        "gain falls below" in x and "near 3" in x or "near 2.9" in x
        for x in result.notes
    )
    assert any("from 0 to 80 rad/s" in x for x in result.notes)


@pytest.mark.slow
def test_an_unstable_part_is_kept_and_match_at_its_pole_works():
    A, B, C = oracles.matrices(PLANT)
    plant = StateSpace(
        scipy.linalg.block_diag(A, 0, 0.5), np.r_[B, [[1], [1]]], np.c_[C, [[1, 1]]]
    )
    result = jaxmm.reduce(plant, 7, objective=BAND, match=[0, 3])
    expected = jaxmm.reduce(PLANT, 5, objective=BAND, match=[0, 3])
    assert result.status == jaxmm.Status.UNSTABLE_PART_KEPT
    assert result.error == pytest.approx(expected.error, rel=1e-3)
    assert BAND(plant, result.model) == pytest.approx(result.error, rel=1e-6)
    assert BAND(plant, expected.model) == np.inf
    assert miss(plant, result.model, [3.0]) < 1e-9
    assert any("has a pole at 0 rad/s" in note for note in result.notes)


@pytest.mark.slow
def test_a_sparse_plant_is_resolved_where_the_objective_looks():
    size = 700
    rod = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size))
    ends = np.eye(size)[[0, 30]]
    plant, dense = (StateSpace(1e3 * A, *ends) for A in (rod.tocsc(), rod.toarray()))
    goal = H2((30, 100))  # where the gain is under 2% of its peak
    result = jaxmm.reduce(plant, 5, objective=goal, match=[0])
    assert plant.is_sparse and result.estimated
    assert result.error == pytest.approx(
        panel_error(goal, dense, result.model), rel=1e-2
    )
    assert result.model.transfer(0).item() == pytest.approx(670 / 701e3, rel=1e-9)


@pytest.mark.slow
def test_a_simulator_gives_the_model_of_its_matrices():
    A, B, C = oracles.matrices(PLANT)
    simulator = jaxmm.Simulator(
        lambda t, x, u: A @ x + B @ u, lambda t, x, u: C @ x, np.zeros(12)
    )
    result = jaxmm.reduce(simulator, 4, objective=Peak(), match=[0])
    expected = jaxmm.reduce(PLANT, 4, objective=Peak(), match=[0])
    assert result.estimated and result.error == pytest.approx(expected.error, rel=5e-3)
    assert miss(PLANT, result.model, [0.0]) < 1e-5


@pytest.mark.slow
def test_a_record_has_an_error_that_its_noise_allows():
    rng, plant = np.random.default_rng(0), oracles.random_plant(3, 6)
    u = rng.normal(size=(3000, 1))
    y = np.asarray(plant.simulate(u, 0.1))
    record = jaxmm.Record(u, y + 0.05 * y.std() * rng.normal(size=y.shape), dt=0.1)
    goal = H2((0.5, 4))
    small, whole = (jaxmm.reduce(record, order, objective=goal) for order in (2, 8))
    assert small.error == pytest.approx(panel_error(goal, plant, small.model), rel=0.1)
    assert 0.2 < whole.error / panel_error(goal, plant, whole.model) < 5
    with pytest.raises(jaxmm.InputError, match="Nyquist"):
        jaxmm.reduce(record, 2, objective=H2((1, 40)))


@pytest.mark.slow
def test_tol_is_in_the_objective():
    result = jaxmm.reduce(PLANT, tol=0.02, objective=BAND)
    order = result.model.order
    assert panel_error(BAND, PLANT, result.model) <= 0.02 < result.curve[order - 1]
    assert oracles.h2_error(PLANT, result.model) > 0.02
    assert "from 2 to 5 rad/s" in repr(result) and "over all frequencies" in repr(
        result
    )


@pytest.mark.slow
@pytest.mark.parametrize("match", [None, [0.0]])
def test_a_loss_descends_to_the_least_that_scipy_finds(match):
    times, steady = 0.1 * np.arange(60), oracles.transfer(PLANT, 0).item()
    wanted = scipy.signal.step(PLANT.to_scipy(), T=times)[1]

    def misfit(x):
        a, b = np.exp(x[:2])
        model = [x[2], steady * b if match else x[3]], [1, a, b]
        return (scipy.signal.step(model, T=times)[1] - wanted) / np.linalg.norm(wanted)

    plain = jaxmm.reduce(PLANT, 2, match=match).model
    above, below = scipy.signal.ss2tf(*oracles.matrices(plain), 0)
    least = scipy.optimize.least_squares(
        misfit, [*np.log(below[1:]), *above[0, 1:]]
    ).cost
    result = jaxmm.reduce(PLANT, 2, objective=step_loss, match=match)
    assert result.error == pytest.approx(float(step_loss(PLANT, result.model)))
    assert result.error <= 1.001 * np.sqrt(2 * least) < step_loss(PLANT, plain)
    assert not match or miss(PLANT, result.model, match) < 1e-9


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(objective="peak"), "Give jaxmm.H2"),
        (dict(objective=Peak), "Give jaxmm.H2"),
        (dict(objective=lambda model: 0), r"function of \(plant, model\)"),
        (dict(objective=lambda _, model: model.A), "one real number"),
        (dict(objective=lambda _, model: float(model.A[0, 0])), "jax.numpy"),
        (dict(match=[1j]), "frequencies in rad/s"),
        (dict(match=[-1]), "none negative"),
        (dict(match=[0], on_axis=True), "Leave out on_axis"),
    ],
)
def test_a_bad_request_gets_its_remedy(options, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.reduce(PLANT, 2, **options)


@pytest.mark.slow
def test_too_low_an_order_for_match_names_the_order():
    with pytest.raises(jaxmm.ReductionError, match="Ask for order 5 or more"):
        jaxmm.reduce(PLANT, 4, match=[0, 1, 2])
    assert (
        miss(PLANT, jaxmm.reduce(PLANT, 5, match=[0, 1, 2]).model, [0.0, 1, 2]) < 1e-9
    )


def test_a_traced_plant_with_an_objective_is_refused():
    def error(scale):
        plant = StateSpace(scale * PLANT.A, PLANT.B, PLANT.C)
        return jaxmm.reduce(plant, 2, objective=BAND).error

    with pytest.raises(jaxmm.InputError, match="Call it outside"):
        jax.grad(error)(1.0)


@pytest.mark.slow
def test_an_override_in_a_subclass_of_h2_is_the_objective():
    class WithSteadyState(jaxmm.H2):
        def __call__(self, plant, model, method=None):
            miss = (plant.transfer(0.0) - model.transfer(0.0)).real.sum()
            return super().__call__(plant, model, method) + 100 * miss**2

    plant = oracles.random_plant(0)
    plain, own = (
        jaxmm.reduce(plant, 2, objective=x) for x in (None, WithSteadyState())
    )
    before, miss = (
        (oracles.transfer(plant, [0]) - oracles.transfer(x.model, [0])).real.item()
        for x in (plain, own)
    )
    assert own.objective == "loss" and abs(miss) < 0.1 * abs(before)
    assert own.error == pytest.approx(
        oracles.h2_error(plant, own.model) + 100 * miss**2
    )
