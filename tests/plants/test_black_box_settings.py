"""A black box whose settings change is run again."""

import numpy as np
import pytest
import scipy.signal

import jaxmm


def squared(u):
    return scipy.signal.lfilter([0, 0.1], [1, -0.9], u[:, 0] ** 2)


@pytest.mark.slow
def test_runs_are_kept_until_a_setting_changes():
    box = jaxmm.BlackBox(squared, 0.1, u0=1.0)
    first, runs = jaxmm.reduce(box, 1), box.runs
    box.u0, box.timeout, box.progress = [1], 60, False
    jaxmm.reduce(box, 1)
    assert box.runs == runs
    box.u0 = 3
    result = jaxmm.reduce(box, 1)
    gain = result.model.transfer(0.0).real.item()
    assert (gain, result.y0.item()) == pytest.approx((6, 9), rel=1e-4)
    assert first.u0.item() == 1
    box.dt = 0.2
    pole = jaxmm.reduce(box, 1).model.poles().real.item()
    assert pole == pytest.approx(np.log(0.9) / 0.2, rel=1e-4)


def test_a_new_value_is_checked_and_none_is_changed_in_place():
    box = jaxmm.BlackBox(squared, 0.1, u0=1.0)
    for name, value in dict(u0=[1, 2], dt=0, amplitude=-1, hold="x", run=3).items():
        with pytest.raises(jaxmm.InputError, match=name):
            setattr(box, name, value)
    with pytest.raises(ValueError, match="read-only"):
        box.u0[0] = 3
