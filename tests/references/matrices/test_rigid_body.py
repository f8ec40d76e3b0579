"""The damped rigid-body motion of a free structure is kept, as its integrator is."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import jaxmm


def free_chain(masses, alpha):
    """Unit masses, and the frequency of their first elastic mode."""
    ends = np.diff(np.eye(masses), axis=0)
    K = 1e6 * ends.T @ ends
    matrices = np.eye(masses), alpha * np.eye(masses) + 1e-5 * K, K
    return matrices, 2e3 * np.sin(np.pi / 2 / masses)


def assert_has_the_first_mode(result, matrices, w, alpha):
    M, damping, K = matrices
    true = np.linalg.solve(K + 1j * w * damping - w * w * M, np.eye(len(M))[0])[0]
    assert result.model.frequency_response(w).item() == pytest.approx(true, rel=0.01)
    slowest = sorted(np.asarray(result.model.poles()), key=abs)[:2]
    assert slowest == pytest.approx([0, -alpha], abs=1e-3 * alpha)
    assert result.status == jaxmm.Status.UNSTABLE_PART_KEPT
    assert any("damped rigid body" in note for note in result.notes)


@pytest.mark.parametrize("alpha", [1e-2, 1.0])
def test_a_tolerance_is_on_the_elastic_modes(alpha):
    matrices, w = free_chain(4, alpha)
    plant = jaxmm.second_order(*matrices, np.eye(4)[0], np.eye(4)[0])
    assert_has_the_first_mode(jaxmm.reduce(plant, tol=1e-3), matrices, w, alpha)


@pytest.mark.slow
def test_a_sparse_free_structure():
    (M, damping, K), w = free_chain(400, 0.01)
    matrices, end = (M, damping + 1e-2 * K, K), np.eye(400)[0]
    plant = jaxmm.second_order(*map(scipy.sparse.csc_array, matrices), end, end)
    assert_has_the_first_mode(jaxmm.reduce(plant, 10), matrices, w, 0.01)


def test_a_sampled_free_structure():
    matrices, _ = free_chain(3, 1.0)
    plant = jaxmm.second_order(*matrices, np.eye(3)[0], np.eye(3)[0])
    sampled = plant.to_scipy().to_discrete(1e-3)
    with pytest.raises(jaxmm.ReductionError, match="Ask for order 2"):
        jaxmm.reduce(sampled, 1)
    poles = np.sort(np.abs(jaxmm.reduce(sampled, 2).model.poles()))
    assert poles == pytest.approx([np.exp(-1e-3), 1], abs=1e-8)


@pytest.mark.parametrize(
    "zeros, lags",
    [([-0.3, -50, -60], [-1]), ([-50, -60], [-1, -2])],
    ids=["falls as 1/s", "falls as 1/s³"],
)
def test_other_slow_poles_beside_an_integrator_are_reduced(zeros, lags):
    plant = scipy.signal.ZerosPolesGain(zeros, [0, *lags, -1 + 90j, -1 - 90j], 1)
    assert jaxmm.reduce(plant, 1).model.poles() == pytest.approx([0], abs=1e-10)
