import csv

import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import StateSpace, Status
from jaxmm._core.algebra import schur_form


@pytest.mark.parametrize("index", range(25))
def test_reference_row(index):
    with open(oracles.data_file("reference.csv")) as table:
        row = list(csv.DictReader(table))[index]
    channels = [
        slice(None) if row[k] == "all" else [int(row[k]) - 1]
        for k in ("input", "output")
    ]
    plant = oracles.read_plant(oracles.data_file(row["file"]), *channels)
    result = jaxmm.reduce(plant, order=int(row["order"]))
    error = oracles.h2_error(plant, result.model)
    assert result.model.order == int(row["order"]) and result.status == Status.OK
    assert error <= 1.001 * float(row["best_known"])
    assert result.error == pytest.approx(error, rel=1e-3) and not result.estimated
    assert result.optimality < 1e-4


@pytest.mark.parametrize(
    "numerator, denominator, optima",
    [
        ([1, 4], [1, 19, 113, 245, 150], [0.42683, 0.039290, 0.0013047]),
        ([1, 15, 50], [1, 5, 33, 79, 50], [0.48175, 0.24427, 0.057351]),
        ([10000, 5000], [1, 5000, 25], [0.098508]),
    ],
)
def test_published_global_optima(numerator, denominator, optima):
    plant = StateSpace(*scipy.signal.tf2ss(numerator, denominator))
    for order, optimum in enumerate(optima, 1):
        model = jaxmm.reduce(plant, order).model
        assert oracles.h2_error(plant, model) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
def test_seeds_agree_and_one_seed_repeats(building):
    results = [jaxmm.reduce(building, 20, seed=seed) for seed in (0, 1, 2, 3, 4, 0)]
    assert max(r.error for r in results) <= 1.01 * min(r.error for r in results)
    assert_array_equal(results[0].model.A, results[-1].model.A)


@pytest.mark.parametrize("dt", [None, 0.2])
def test_model_matches_the_moments_at_its_points(dt):
    random = oracles.random_plant(0, 8, 2, 3, dt)
    plant = StateSpace(random.A, random.B, random.C, np.arange(6).reshape(3, 2), dt)
    result = jaxmm.reduce(plant, 5)
    model, points = result.model, result.points
    assert model.dt == dt and points.order == 5
    assert_array_equal(model.D, plant.D)
    assert result.error == pytest.approx(oracles.h2_error(plant, model))
    for derivative in (0, 1):
        values = [
            oracles.transfer(x, points.direct, derivative) for x in (plant, model)
        ]
        right = np.einsum("kpm,km->kp", values[0] - values[1], points.direct_directions)
        both = np.sum(right * points.swapped_directions, axis=1)
        assert_allclose(both if derivative else right, 0, atol=1e-7)


@pytest.mark.slow
def test_peak_error_agrees_with_a_fine_grid(building):
    result, s = jaxmm.reduce(building, 20), 1j * np.geomspace(1, 200, 4000)
    full, small = (oracles.transfer(x, s) for x in (building, result.model))
    expected = np.abs(full - small).max() / np.abs(full).max()
    assert result.peak_error == pytest.approx(expected, rel=2e-3)


def test_tolerance_gives_the_smallest_order():
    plant = StateSpace(*scipy.signal.tf2ss([1, 4], [1, 19, 113, 245, 150]))
    result = jaxmm.reduce(plant, tol=0.04)
    assert result.model.order == 2
    assert result.curve[1] == pytest.approx(0.42683, rel=1e-4)
    with pytest.raises(jaxmm.ReductionError, match="least error found"):
        jaxmm.reduce(plant, tol=1e-30)


def rotated(A, B, C, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=np.shape(A)))[0]
    return StateSpace(basis @ A @ basis.T, basis @ B, C @ basis.T)


@pytest.mark.parametrize(
    "block",
    [[[0.5]], [[0.0]], [[0, 1], [0, 0]], [[0, 3], [-3, 0]], np.eye(3, k=1)],
    ids=["unstable", "integrator", "double", "undamped", "triple"],
)
def test_unstable_part_is_kept_exactly(block):
    stable, kept = oracles.random_plant(1), len(block)
    A, B, C = oracles.matrices(stable)
    plant = rotated(
        scipy.linalg.block_diag(A, block),
        np.append(B, np.ones(kept)),
        np.append(C, np.ones(kept)),
    )
    result, alone = jaxmm.reduce(plant, 4 + kept), jaxmm.reduce(stable, 4)
    assert result.status == Status.UNSTABLE_PART_KEPT and "exactly" in result.notes[0]
    assert result.error == pytest.approx(oracles.h2_error(stable, alone.model))
    s = [0.1j, 2.9j, 1 + 1j]
    expected = oracles.transfer(stable, s) - oracles.transfer(alone.model, s)
    miss = oracles.transfer(plant, s) - oracles.transfer(result.model, s)
    assert_allclose(miss, expected, rtol=1e-4)


def test_too_many_unstable_poles():
    plant = StateSpace(np.diag([1, 2, -1]), [1, 1, 1], [1, 1, 1])
    with pytest.raises(jaxmm.ReductionError, match="order 2 or more"):
        jaxmm.reduce(plant, 1)
    result = jaxmm.reduce(plant, 2)
    assert_allclose(np.sort(result.model.poles()), [1, 2])
    assert result.error == pytest.approx(1) and "No state is left" in result.notes[1]


def test_a_forgotten_time_step_is_suggested():
    plant = StateSpace(np.diag([0.9, -0.5]), [1, 1], [1, 1])
    assert "--dt" in jaxmm.reduce(plant, 2).notes[-1]


@pytest.mark.parametrize("order", [4, 9])
def test_order_above_the_minimal_one(order):
    A = np.diag([-1.0, -2, -3, -4, -5, -1])
    plant = rotated(A, np.array([1, 1, 1, 0, 1, 1]), np.array([1, 1, 1, 1, 0, 1]))
    result = jaxmm.reduce(plant, order)
    assert result.model.order == 3 and result.status == Status.MINIMAL
    assert_allclose(oracles.transfer(result.model, 1j), oracles.transfer(plant, 1j))


def test_zero_transfer_function():
    result = jaxmm.reduce(StateSpace(np.diag([-1, -2]), [1, 0], [0, 1], D=3), 1)
    assert (result.model.order, result.error, result.status) == (0, 0, Status.MINIMAL)
    assert_allclose(result.model.frequency_response([1.0]), [[[3]]])


def test_bad_scaling_changes_nothing(building):
    A, B, C = oracles.matrices(building)
    units = 10.0 ** np.random.default_rng(0).uniform(-4, 4, 48)
    plant = StateSpace(
        1e9 * A * units / units[:, None], B / units[:, None], 1e-12 * C * units
    )
    result = jaxmm.reduce(plant, 20)
    assert result.error == pytest.approx(0.045830, rel=1e-4)
    assert jaxmm.h2_error(plant, result.model) == pytest.approx(0.045830, rel=1e-4)


def test_jordan_block_beats_balanced_truncation():
    plant = StateSpace(
        np.eye(8, k=1, dtype=int) - np.eye(8, dtype=int), np.eye(8)[7], np.eye(8)[0]
    )
    error = oracles.h2_error(plant, jaxmm.reduce(plant, 3).model)
    assert error < oracles.h2_error(plant, oracles.balanced_truncation(plant, 3))


def test_discrete_delay_line():
    taps = 0.5 ** np.arange(8)
    plant = StateSpace(np.eye(8, k=-1), np.eye(8)[0], taps, dt=1)
    error = oracles.h2_error(plant, jaxmm.reduce(plant, 1).model)
    assert error <= oracles.h2_error(plant, StateSpace(0.5, 1, 1, dt=1))


@pytest.mark.parametrize(
    "request_, message",
    [
        (dict(order=0), "1 or more"),
        (dict(order=2.5), "whole number"),
        (dict(order=10**6), "limit"),
        (dict(), "Give an order"),
        (dict(order=2, tol=0.1), "only one"),
        (dict(tol=-1), "above 0"),
        (dict(order=2, method="exact"), "Leave it out"),
    ],
)
def test_bad_requests(request_, message):
    with pytest.raises(jaxmm.InputError, match=message):
        jaxmm.reduce(oracles.random_plant(0), **request_)


def test_a_dense_plant_is_reduced_with_nothing_to_compile(compilations):
    plant = oracles.random_plant(3, states=13, inputs=2, outputs=3)
    before = len(compilations)
    result = jaxmm.reduce(plant, 5)
    assert len(compilations) == before
    assert result.error == pytest.approx(oracles.h2_error(plant, result.model))


@pytest.mark.slow
def test_the_order_below_that_for_a_tolerance_fails_a_full_search():
    plant = oracles.random_plant(4, states=24)
    for tol in (0.3, 0.05):
        result = jaxmm.reduce(plant, tol=tol)
        order = result.model.order
        assert result.error == jaxmm.reduce(plant, order).error <= tol
        assert jaxmm.reduce(plant, order - 1).error > tol


@pytest.mark.slow
def test_many_lightly_damped_states():
    """The peak is certified on a grid there, and the descent runs in modal states."""
    rng = np.random.default_rng(0)
    poles = np.geomspace(1, 300, 160) * (1j - rng.uniform(0.002, 0.02, 160))
    A = scipy.linalg.block_diag(*[[[p.real, p.imag], [-p.imag, p.real]] for p in poles])
    B, C = rng.normal(size=(2, 320))
    result = jaxmm.reduce(plant := rotated(A, B[:, None], C[None]), 6)
    assert result.error == pytest.approx(oracles.h2_error(plant, result.model))
    assert result.error < oracles.h2_error(plant, oracles.balanced_truncation(plant, 6))
    s = 1j * (poles.imag + np.outer(np.linspace(-1, 1, 81), poles.real)).reshape(-1, 1)
    residues = (C[::2] + 1j * C[1::2]) * (B[::2] - 1j * B[1::2]) / 2
    full = (residues / (s - poles) + residues.conj() / (s - poles.conj())).sum(axis=1)
    missed = full - oracles.transfer(result.model, s.ravel()).ravel()
    peak = np.abs(missed).max() / np.abs(full).max()
    assert result.peak_error == pytest.approx(peak, rel=2e-3)


@pytest.mark.slow
def test_a_tall_building_needs_no_refinement_to_be_accurate():
    plant = jaxmm.examples.shear_building(storeys=300)
    result, s = jaxmm.reduce(plant, 4), np.array([0.1 + 0.3j, 1 + 2j])
    assert not schur_form(plant).refined
    values = [schur_form(plant).transfer(x) for x in s]
    np.testing.assert_allclose(values, oracles.transfer(plant, s), rtol=1e-9)
    assert result.error == pytest.approx(
        oracles.h2_error(plant, result.model), rel=1e-5
    )


@pytest.mark.slow
def test_a_tolerance_gives_the_model_of_its_order_though_others_are_cut_short():
    plant = oracles.read_plant(oracles.data_file("slicot/iss.mat"))
    result = jaxmm.reduce(plant, tol=0.1)
    order = result.model.order
    errors = [
        oracles.h2_error(plant, jaxmm.reduce(plant, order - k).model) for k in (0, 1)
    ]
    assert errors[0] <= 0.1 < errors[1]
    assert [result.error, result.curve[order]] == pytest.approx(
        [errors[0]] * 2, rel=1e-6
    )
