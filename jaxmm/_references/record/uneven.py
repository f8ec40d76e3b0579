"""Exact simulation over uneven time steps, and a last descent that uses it.

A matrix exponential for each step would cost the cube of the order. In modal form each
mode is a scalar recursion x⁺ = e^(λh) x + ∫ e^(λ(h − t)) u dt. The descent is SciPy's
trust-region method, with B, D and the initial states projected out.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from ..._core.arrays import Quadruple
from ..._core.discretization import Hold
from ..._core.poles import ModalForm, diagonalize
from ..._fitting.significance import is_better
from ..._plants.record import Run

# The most samples × regressors × parameters for which the descent is worth its time.
_AFFORDABLE = 2e7


def modes(A: np.ndarray, C: np.ndarray) -> ModalForm:
    """The modal form of (A, I, C), with A moved by 1e-9 if it lacks eigenvectors."""
    form = diagonalize(A, np.eye(len(A)), C)
    if form.condition <= 1e8:
        return form
    size = 1e-9 * (np.abs(form.poles).max() or 1.0)
    moved = A + size * np.random.default_rng(0).normal(size=A.shape)
    return diagonalize(moved, np.eye(len(A)), C)


def filtered(
    poles: np.ndarray, run: Run, hold: Hold
) -> Complex[np.ndarray, "poles drives samples"]:
    """The response of 1 / (s − pole) to each input and, last, to an initial state."""
    steps = np.diff(np.asarray(run.times))
    signals = np.zeros((len(poles), run.u.shape[1] + 1, len(run.u)), complex)
    recursion = np.zeros((2, len(run.u)), complex, order="F")
    for pole, signal in zip(poles, signals, strict=True):
        exponent = pole * steps
        small = np.abs(exponent) < 1e-5
        growth, safe = np.expm1(exponent), np.where(small, 1.0, exponent)
        ramp = np.where(small, 1 / 2 + exponent / 6, (growth - safe) / safe**2)
        signal[:-1, 1:] = steps * (1 + exponent * ramp) * run.u[:-1].T
        if hold == "linear":
            signal[:-1, 1:] += steps * ramp * np.diff(run.u.T)
        signal[-1, 0] = 1.0
        # A recursion with changing coefficients is a bidiagonal solve.
        recursion[1, :-1] = -1 - growth
        signal[:] = scipy.linalg.lapack.ztbtrs(recursion, signal.T, "L", diag="U")[0].T  # pyright: ignore[reportAttributeAccessIssue]
    return signals


def _regress(
    A: np.ndarray, C: np.ndarray, runs: Sequence[Run], hold: Hold, feedthrough: bool
) -> tuple[Quadruple, Float[np.ndarray, " equations"]]:
    """The best B and D for A and C, from free initial states, and the residual."""
    poles, right, left, *_ = modes(A, C)
    residues = left.T[:, :, None] * right[:, None]
    (outputs, order), inputs, identity = C.shape, runs[0].u.shape[1], np.eye(len(C))
    rows = []
    for run in runs:
        paths = np.real(np.tensordot(filtered(poles, run, hold), residues, (0, 0)))
        paths = paths.reshape(inputs + 1, -1, order)
        own = np.hstack([paths[-1], np.tile(identity, (len(run.u), 1))])
        direct = [np.kron(run.u, identity)] * feedthrough
        shared = np.hstack([*paths[:-1], *direct, run.y.reshape(-1, 1)])
        basis = np.linalg.qr(own)[0]
        rows.append(shared - basis @ (basis.T @ shared))
    rows = np.vstack(rows)
    gains = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    B, D = np.split(gains, [inputs * order])
    D = D.reshape(inputs, outputs).T if feedthrough else np.zeros((outputs, inputs))
    return (A, B.reshape(inputs, order).T, C, D), rows[:, -1] - rows[:, :-1] @ gains


def is_affordable(runs: Sequence[Run], order: int) -> bool:
    """Whether `polished` takes seconds rather than minutes."""
    equations, outputs = sum(run.y.size for run in runs), runs[0].y.shape[1]
    regressors = order * (runs[0].u.shape[1] + 1)
    return equations * regressors * outputs * (order + outputs) <= _AFFORDABLE


def polished(
    system: Quadruple, runs: Sequence[Run], hold: Hold, feedthrough: bool
) -> Quadruple:
    """The nearest minimum of the error at the true times, whose steps are near 1."""
    import scipy.optimize  # slow to import, and seldom needed

    A, _, C, _ = system
    outputs, order = C.shape
    slowest = 1e-5 / max(len(run.u) for run in runs)

    def moved(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        injection, mixing = np.vsplit(step.reshape(-1, outputs), [order])
        return A + injection @ C, C + (mixing @ C if outputs > 1 else 0)

    def residual(step: np.ndarray) -> np.ndarray:
        pair = moved(step)
        if step.any() and np.real(np.linalg.eigvals(pair[0])).max() > -slowest:
            return np.full(sum(run.y.size for run in runs), 1e3)
        return _regress(*pair, runs, hold, feedthrough)[1]

    start = np.zeros((order + outputs) * outputs)
    step = scipy.optimize.least_squares(
        residual, start, max_nfev=20, ftol=1e-4, gtol=1e-15
    ).x
    (rich, less), (plain, more) = (
        _regress(*moved(step), runs, hold, d) for d in (feedthrough, False)
    )
    costs = float(np.mean(less**2)), float(np.mean(more**2))
    return rich if is_better(*costs, rich[3].size + 1, len(less)) else plain
