"""Guided sets, and descent from many starts."""

import csv

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Points


def best_known(name, order):
    with open(oracles.data_file("reference.csv")) as stream:
        rows = [r for r in csv.DictReader(stream) if name in r["file"]]
    return next(float(r["best_known"]) for r in rows if int(r["order"]) == order)


@pytest.fixture(scope="module")
def starts(building):
    sets = jaxmm.random_points(building, 20, 2000, guided=True)
    table = jaxmm.sweep(building, sets, keep=8)
    assert np.mean(table.stable) > 0.5
    return sets[np.array(table.best)]


@pytest.mark.slow
def test_sweep_then_descend_on_the_building(building, starts):
    seen = []
    result = jaxmm.optimize(building, starts, progress=lambda *at: seen.append(at))
    assert oracles.h2_error(building, result.model) < 1.01 * best_known("build", 20)
    assert result.points.direct.shape == (10,) and result.history.shape == (201,)
    assert seen == [(done, 200) for done in (50, 100, 150, 200)] and not result.notes


def test_guided_sets_find_the_fast_modes_that_balancing_drops():
    plant = oracles.read_plant(oracles.data_file("slicot/CDplayer.mat"), [1], [0])
    sets = jaxmm.random_points(plant, 30, 60, guided=True)
    sides = zip(np.asarray(sets.direct), np.asarray(sets.swapped), strict=True)
    errors = [oracles.h2_error(plant, oracles.projection(plant, *s)[0]) for s in sides]
    assert min(errors) < 1.02 * best_known("CDplayer", 30)


@pytest.mark.slow
def test_a_batch_gives_its_best_end_and_bad_starts_do_no_harm(
    building, starts, compilations
):
    alone = [jaxmm.optimize(building, starts[k], steps=60) for k in range(3)]
    best = min(alone, key=lambda result: result.error)
    assert len({result.error for result in alone}) == 3
    direct = [1j * oracles.PAPER_DIRECT, np.full(10, np.nan), *starts.direct[:3]]
    swapped = [1j * oracles.PAPER_SWAPPED, *starts.swapped[np.array([0, 0, 1, 2])]]
    compilations.clear()
    result = jaxmm.optimize(building, Points(direct, swapped), steps=60)
    assert_array_equal(result.history, best.history)
    assert_allclose(result.model.A, best.model.A)
    assert "2 of the 5 starts" in result.notes[0] and not compilations


def test_a_batch_of_unstable_starts_is_left_and_said(building):
    scales = np.array([[1j], [1.0001j]])
    points = Points(scales * oracles.PAPER_DIRECT, scales * oracles.PAPER_SWAPPED)
    result = jaxmm.optimize(building, points)
    assert oracles.h2_error(building, result.model) < 0.2
    assert "a set near them" in result.notes[0]


def test_an_empty_batch(building, starts):
    with pytest.raises(jaxmm.InputError, match="no set"):
        jaxmm.optimize(building, starts[:0])
