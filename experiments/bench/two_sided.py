"""The paper's two experiments in a sweep, against SciPy's `lsim` and plain diffrax.

The baselines only simulate. jaxmm also estimates, and scores each model.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal

import jaxmm

from .. import peers
from ..pages import table, timed_compiled, timed_peer
from .sweeps import BAND, ORDER

_SETS = 64
# The times and the window of the paper's example.
_IMPULSE_TIME, _TIME, _DT, _WINDOW = 25.0, 40.0, 0.1, 60
# The baselines hold the noise as long, and integrate as finely, as jaxmm's defaults do.
_HOLD, _RTOL = 0.01, 1e-9


def _runs(plant: jaxmm.StateSpace, points: jaxmm.Points) -> list[tuple[Any, ...]]:
    """For each set, both experiments as a matrix, the gain of v and z, and a start."""
    A, B, C = peers.standard(plant)
    generators = jax.tree.leaves(jax.jit(jax.vmap(lambda p: p.generators()))(points))
    states, runs = len(A), []
    for S, L, Q, R in zip(*map(np.asarray, generators), strict=True):
        size = states + len(Q)
        joint = scipy.linalg.block_diag(A, Q, S)
        joint[states:size, :states], joint[:states, size:] = R @ C, B @ L
        gain = np.zeros((size + len(S), 2))
        gain[:states, :1], gain[states:size, 1:] = B, R
        swapped = joint[:size, :size], gain[:size], np.append(B, np.zeros(len(Q)))
        runs.append((swapped, (joint, gain, np.append(np.zeros(size), L))))
    return runs


def _by_lsim(runs: list[tuple[Any, ...]], noisy: bool) -> None:
    step, rng = _HOLD if noisy else _DT, np.random.default_rng(0)
    for pair in runs:
        for (matrix, gain, start), end in zip(
            pair, (_IMPULSE_TIME, _TIME), strict=True
        ):
            times = np.linspace(0, end, round(end / step) + 1)
            noise = rng.normal(size=(len(times), 2)) if noisy else None
            system = matrix, gain, start[None], np.zeros((1, 2))
            scipy.signal.lsim(system, noise, times, start, interp=False)


def _by_dopri8(plant: jaxmm.StateSpace) -> Callable[[jaxmm.Points], Any]:
    A, B, C = map(jnp.asarray, peers.standard(plant))

    def both(points: jaxmm.Points) -> Any:
        direct, swapped = points.generators()
        S, L, Q, R = direct.S, direct.L, swapped.Q, swapped.R

        def impulse(t: Any, y: Any, _: Any) -> Any:
            return A @ y[0], Q @ y[1] + R @ (C @ y[0])

        def two_sided(t: Any, y: Any, _: Any) -> Any:
            return A @ y[0] + B @ (L @ y[2]), Q @ y[1] + R @ (C @ y[0]), S @ y[2]

        def solve(field: Any, start: Any, times: np.ndarray) -> Any:
            return diffrax.diffeqsolve(
                diffrax.ODETerm(field),
                diffrax.Dopri8(),
                0.0,
                times[-1],
                None,
                start,
                saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
                stepsize_controller=diffrax.PIDController(_RTOL, _RTOL * 1e-3),
                max_steps=2**18,
            ).ys

        empty, window = jnp.zeros(len(Q)), _TIME - _DT * np.arange(_WINDOW)[::-1]
        return (
            solve(impulse, (B[:, 0], empty), np.array([_IMPULSE_TIME])),
            solve(two_sided, (jnp.zeros(len(A)), empty, L[0]), window),
        )

    return jax.jit(jax.vmap(both))


def two_sided_table(plant: jaxmm.StateSpace) -> str:
    """One row for each way to run the experiments on a plant with one channel."""
    sets = jaxmm.random_points(plant, ORDER, _SETS, band=BAND)
    runs, plain = _runs(plant, sets), _by_dopri8(plant)
    lsim = timed_peer(lambda: _by_lsim(runs, noisy=False), repeats=3)[1]
    noisy = timed_peer(lambda: _by_lsim(runs, noisy=True), repeats=3)[1]
    dopri8 = timed_compiled(lambda: plain(sets), repeats=2)[1]
    A, B, C = map(jnp.asarray, peers.standard(plant))
    simulator = jaxmm.Simulator(
        lambda t, x, u: A @ x + B @ u, lambda t, x, u: C @ x, np.zeros(len(A))
    )
    exact: dict[str, Any] = {"solver": jaxmm.interconnections.ExactStep()}
    noise: dict[str, Any] = {"noise": 60, "key": jax.random.key(0)}
    cases = (
        ("By modal superposition, the default", plant, {}, "`lsim`", lsim),
        ("`solver=ExactStep()`", plant, exact, "`lsim`", lsim),
        ("With noise, by modes", plant, noise, "`lsim` at the noise's step", noisy),
        (
            "With noise and `ExactStep`",
            plant,
            exact | noise,
            "`lsim` at the noise's step",
            noisy,
        ),
        ("As a `Simulator`", simulator, {}, "A plain `vmap` of Dopri8", dopri8),
    )
    rows = []
    for name, driven, keywords, baseline, theirs in cases:
        method = jaxmm.Experiment(_IMPULSE_TIME, _TIME, _DT, _WINDOW, **keywords)
        _, ours, compiling = timed_compiled(
            lambda p=driven, m=method: jaxmm.sweep(p, sets, m).error, repeats=3
        )
        times = [f"{seconds / _SETS * 1e3:.2f} ms" for seconds in (ours, theirs)]
        ratio = f"{theirs / ours:.1f}×"
        rows.append([name, times[0], baseline, times[1], ratio, f"{compiling:.1f} s"])
    header = "Experiments", "A set", "Baseline", "A set", "Ratio", "First call"
    return table(header, rows)
