"""What a record accepts, and what it says of input that cannot give a model."""

import numpy as np
import pytest

import jaxmm
from jaxmm import InputError, Record
from jaxmm._core import limits

NOISE = np.random.default_rng(0).normal(size=(400, 2))
U, Y = NOISE.T
TIMES = 0.1 * np.arange(400)


@pytest.mark.parametrize(
    ("signal", "experiments", "samples", "channels"),
    [
        (U, 1, 400, 1),
        (U.tolist(), 1, 400, 1),
        (NOISE, 1, 400, 2),
        (NOISE.tolist(), 1, 400, 2),
        (list(NOISE), 1, 400, 2),
        ([U, Y], 2, 800, 1),
        ([NOISE, NOISE[:50]], 2, 450, 2),
        (NOISE.reshape(100, 2, 4), 4, 400, 2),
        (NOISE.reshape(50, 2, 4, 2), 4, 400, 2),
    ],
)
def test_layouts(signal, experiments, samples, channels):
    record = Record(signal, signal, 0.1)
    assert (len(record.runs), record.samples) == (experiments, samples)
    assert record.u.shape == record.y.shape == (samples, channels)
    assert record.inputs == record.outputs == channels


def test_periods_follow_each_other_in_time():
    cube = NOISE.reshape(50, 2, 4, 2)
    record = Record(cube, cube)
    assert record.period == 50
    np.testing.assert_array_equal(record.runs[3].u[50:], cube[:, :, 3, 1])


def test_rounded_times_are_even_and_jittered_ones_are_not():
    record = Record(U, Y, times=np.round(7 + np.arange(400) / 3, 3))
    assert record.is_even and record.dt == pytest.approx(1 / 3, rel=1e-5)
    assert not Record(U, Y, times=TIMES + 0.01 * U).is_even


def test_a_record_keeps_its_own_copy():
    u = U.copy()
    record = Record(u, Y)
    u[0] = np.nan
    assert record.u[0, 0] == U[0]


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((np.where(TIMES == 1.6, np.nan, U), Y), {}, "u holds NaN.*row 17"),
        ((U, np.where(TIMES == 1.6, np.inf, Y)), {}, "y holds infinity.*row 17"),
        ((U, np.where(TIMES > 9, np.nan, Y)), {}, "Output 1 is missing.*309 of 400"),
        ((U, Y), {"u0": [1, 2]}, "u0 has 2 values for 1"),
        ((U, Y), {"u0": np.nan}, "u0"),
        ((U, Y[:-1]), {}, "400 samples and y has 399"),
        ((NOISE.T, Y), {}, "transpose"),
        ((U + 1j, Y), {}, "complex"),
        (([], []), {}, "two samples"),
        (("abc", Y), {}, "not numeric"),
        (([U, U], Y), {}, "same layout"),
        (([NOISE, U], [Y, Y]), {}, "channels changes"),
        ((U, Y, -1), {}, "above 0"),
        ((U, Y, 0.1), {"times": TIMES}, "together"),
        ((U, Y), {"times": TIMES[:-1]}, "one time for each"),
        ((U, Y), {"times": np.minimum(TIMES, 1)}, "row 12"),
        ((U, Y), {"input_names": ["a", "b"]}, "2 names"),
    ],
)
def test_malformed_records(arguments, keywords, message):
    with pytest.raises(InputError, match=message):
        Record(*arguments, **keywords)


def test_the_limit_on_samples(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SAMPLES", 399)
    with pytest.raises(InputError, match="400 samples are over the limit"):
        Record(U, Y)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (np.ones(400), Y, "Input 1 is constant"),
        (U, np.ones(400), "Output 1 is constant"),
        (np.sin(TIMES), Y, "only one sinusoid, and order 4 needs 4"),
        (5 + np.sin(TIMES) + 0.01 * U, Y, "only one sinusoid"),
        (np.sin(TIMES) + np.sin(3.3 * TIMES), Y, "only 2 sinusoids"),
        (np.column_stack([U, 1 - 2 * U]), Y, "Inputs 1, 2 move in fixed proportion"),
        (U[:20], Y[:20], "20 samples, too few for order 4"),
        (U[:5], Y[:5], "only 5 samples"),
    ],
)
def test_records_that_cannot_support_the_order(u, y, message):
    with pytest.raises(InputError, match=message):
        jaxmm.reduce(Record(u, y, 0.1), 4)


def test_misuse_of_fit():
    with pytest.raises(InputError, match='"zero" or "linear"'):
        jaxmm.Fit(hold="cubic")
    with pytest.raises(InputError, match="needs a Record"):
        jaxmm.reduce(jaxmm.StateSpace(-1, 1, 1), 1, method=jaxmm.Fit())
    with pytest.raises(InputError, match="Nyquist"):
        jaxmm.moments(Record(U, Y, 0.1), jaxmm.Points([1j], [40j]))
