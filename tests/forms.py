"""Random stable plants, and the ways in which people write each of them."""

from typing import NamedTuple

import control
import high_precision
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse

import jaxmm


class Plant(NamedTuple):
    """gain · Π(s/rate − zeros) / Π(s/rate − poles), and the order to reduce it to."""

    zeros: np.ndarray
    poles: np.ndarray
    rate: float
    gain: float
    order: int


class Written(NamedTuple):
    system: object
    # The stable part as typed, for `high_precision`; None if that is the plant's own.
    typed: tuple | None = None
    kept: int = 0  # unstable poles that a model must keep
    hidden: int = 0


def _roots(rng, count, decades):
    roots = []
    while len(roots) < count:
        size, damping = 10 ** rng.uniform(0, decades), 10 ** rng.uniform(-1.7, -0.05)
        root = size * (-damping + 1j * np.sqrt(1 - damping**2))
        pair = count - len(roots) > 1 and rng.random() < 0.5
        roots += [root, root.conjugate()] if pair else [-size]
    return np.array(roots, complex)


def draw(rng):
    count, decades = rng.integers(4, 11), rng.uniform(0.5, 2.5)
    poles = _roots(rng, count, decades)
    zeros = _roots(rng, rng.integers(0, count), decades) * rng.choice([1, 1, -1])
    if rng.random() < 0.25:  # a delay, by Padé
        delay = np.roots(control.pade(10 ** -rng.uniform(0, 1), rng.integers(2, 6))[1])
        poles, zeros = np.append(poles, delay), np.append(zeros, -delay)
    if rng.random() < 0.2:
        poles = np.append(poles, [-2.0, -2.0])
    return Plant(zeros, poles, *10 ** rng.uniform(-9, 9, 2), int(rng.integers(1, 4)))


def _unit_matrices(plant):
    """A chain of sections, each of unit gain at rest, in the plant's own time."""
    system = control.ss([], [], [], 1.0)
    tops, bottoms = (
        [np.poly([r, r.conjugate()]).real for r in roots if r.imag > 0]
        + [np.poly(x) for x in _twos(roots[roots.imag == 0].real)]
        for roots in (plant.zeros, plant.poles)
    )
    for k, bottom in enumerate(bottoms):
        top, size = tops[k] if k < len(tops) else np.ones(1), bottom[-1] ** 0.5
        A, B, C, D = scipy.signal.tf2ss(top * bottom[-1] / top[-1], bottom)
        units = size * size ** np.arange(len(A))
        A, B, C = A * units[:, None] / units, B * units[:, None], C / units
        system = control.series(system, control.ss(A, B, C, D))
    return system.A, system.B, system.C


def _twos(values):
    return [values[k : k + 2] for k in range(0, len(values), 2)]


def _factor(plant):
    """What gives the plant a steady gain of 1."""
    return (np.prod(-plant.poles) / np.prod(-plant.zeros)).real


def _in_units(plant, A, B, C, rng=None, **more):
    units = np.ones(len(A)) if rng is None else 10 ** rng.uniform(-9, 9, len(A))
    rate = 1.0 if "dt" in more else plant.rate
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    if "E" in more:
        equations = 10 ** rng.uniform(-9, 9, (len(A), 1))
        more["E"] = equations * more["E"] * units / units[:, None]
        A, B = equations * A, equations * B
    return jaxmm.StateSpace(rate * A, rate * B, plant.gain * C, **more)


def _rotation(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def _rotated(rng, A, B, C):
    Q = _rotation(rng, len(A))
    return Q.T @ A @ Q, Q.T @ B, C @ Q


def _as_typed(system):
    return Written(system, high_precision.from_matrices(system))


def chain(plant, rng):
    return _as_typed(_in_units(plant, *_unit_matrices(plant)))


def matrices(plant, rng):
    return _as_typed(_in_units(plant, *_rotated(rng, *_unit_matrices(plant)), rng))


def roots(plant, rng):
    excess = len(plant.poles) - len(plant.zeros)
    gain = plant.gain * _factor(plant) * plant.rate**excess
    given = plant.rate * plant.zeros, plant.rate * plant.poles, gain
    return Written(scipy.signal.lti(*given), high_precision.from_roots(*given))


def _polynomials(plant):
    top = _factor(plant) * np.atleast_1d(np.poly(plant.zeros).real)
    return top, np.poly(plant.poles).real


def _fraction(plant, top, bottom):
    powers = plant.rate ** np.arange(len(bottom))
    return plant.gain * top * powers[len(bottom) - len(top) :], bottom * powers


def coefficients(plant, rng):
    scale = 10 ** rng.uniform(-3, 3)
    given = [scale * x for x in _fraction(plant, *_polynomials(plant))]
    return Written(control.tf(*given), high_precision.from_coefficients(*given))


def _companion(rng, top, bottom):
    A, size = scipy.linalg.companion(bottom), len(bottom) - 1
    B, C = np.eye(size, 1), np.pad(top, (size - len(top), 0))[None]
    return jaxmm.StateSpace(*((A, B, C), (A.T, C.T, B.T))[rng.integers(2)])


def companion(plant, rng):
    return _as_typed(_companion(rng, *_fraction(plant, *_polynomials(plant))))


def regular_mass(plant, rng):
    A, B, C = _unit_matrices(plant)
    E = _rotation(rng, len(A)) * np.geomspace(1, 1e3, len(A)) @ _rotation(rng, len(A))
    return _as_typed(_in_units(plant, E @ A, E @ B, C, rng, E=E))


def _constrained(plant, rng):
    """E, A, B, C with algebraic states of index 1 to 3, tied to the others."""
    A, B, C = _unit_matrices(plant)
    size, index = len(A), rng.integers(1, 4)
    E = scipy.linalg.block_diag(np.eye(size), np.eye(index, k=1))
    A = scipy.linalg.block_diag(A, np.eye(index))
    B, C = np.pad(B, ((0, index), (0, 0))), np.pad(C, ((0, 0), (0, index)))
    if rng.random() < 0.5:
        B[size] = 1.0
    else:
        C[0, -1] = 1.0
    left, right = np.eye(len(A)), np.eye(len(A))
    left[:size, size:] = rng.integers(-1, 2, (size, index))
    right[size:, :size] = rng.integers(-1, 2, (index, size))
    return left @ E @ right, left @ A @ right, left @ B, C @ right


def singular_mass(plant, rng):
    E, A, B, C = _constrained(plant, rng)
    return Written(_in_units(plant, A, B, C, rng, E=E))


def mixed_singular_mass(plant, rng):
    """No row or column of E is zero."""
    E, A, B, C = _constrained(plant, rng)
    left, right = _rotation(rng, len(A)), _rotation(rng, len(A))
    E, A = left @ E @ right, left @ A @ right
    return Written(_in_units(plant, A, left @ B, C @ right, rng, E=E))


def padded(system, rate):
    """The system among 600 more states, which its outputs do not see."""
    A, B, C = (np.asarray(x) for x in (system.A, system.B, system.C))
    E = np.eye(len(A)) if system.E is None else np.asarray(system.E)
    line = scipy.sparse.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=(600, 600))
    A, E = (
        scipy.sparse.block_diag(pair, "csc")
        for pair in ((A, rate * line), (E, scipy.sparse.eye_array(600)))
    )
    B, C = np.vstack([B, rate * np.eye(600, 1)]), np.pad(C, ((0, 0), (0, 600)))
    return jaxmm.StateSpace(A, B, C, E=E)


def sparse(plant, rng):
    system, typed, *_ = chain(plant, rng)
    return Written(padded(system, plant.rate), typed)


def sparse_singular_mass(plant, rng):
    return Written(padded(singular_mass(plant, rng).system, plant.rate))


def _unstable_factor(rng):
    options = [1, 0], [1, 0, 0], [1, -1.3], [1, 0, 2.9], [1, -0.4, 3.0], [1, -2, 1]
    return np.array(options[rng.integers(len(options))], float)


def _beside(first, factor, seen=1.0, reached=1.0):
    A, B, C, _ = scipy.signal.tf2ss([1.0], factor)
    parts = np.vstack([first[1], reached * B]), np.hstack([first[2], seen * C])
    return scipy.linalg.block_diag(first[0], A), *parts


def unstable_matrices(plant, rng):
    factor = _unstable_factor(rng)
    joint = _rotated(rng, *_beside(_unit_matrices(plant), factor))
    return Written(_in_units(plant, *joint, rng), kept=len(factor) - 1)


def _plus(top, bottom, factor):
    return np.polyadd(np.polymul(top, factor), bottom), np.polymul(bottom, factor)


def unstable_coefficients(plant, rng):
    factor = _unstable_factor(rng)
    given = _fraction(plant, *_plus(*_polynomials(plant), factor))
    return Written(control.tf(*given), kept=len(factor) - 1)


def hidden_states(plant, rng):
    factor, cut = _unstable_factor(rng), rng.permutation([0.0, 1.0])
    joint = _beside(_beside(_unit_matrices(plant), factor, *cut), [1, 3.0], *cut[::-1])
    joint = _rotated(rng, *joint) if rng.random() < 0.5 else joint
    return Written(_in_units(plant, *joint, rng), hidden=len(factor) - 1)


def stored_twice(plant, rng):
    factor = _unstable_factor(rng)
    joint = _beside(_beside(_unit_matrices(plant), factor), factor)
    joint = _rotated(rng, *joint) if rng.random() < 0.5 else joint
    return Written(_in_units(plant, *joint, rng), None, *[len(factor) - 1] * 2)


def cancelled(plant, rng):
    factor = _unstable_factor(rng)
    given = _fraction(plant, *(np.polymul(x, factor) for x in _polynomials(plant)))
    return Written(control.tf(*given), hidden=len(factor) - 1)


def unstable_companion(plant, rng):
    written = (cancelled, unstable_coefficients)[rng.integers(2)](plant, rng)
    top, bottom = written.system.num[0][0], written.system.den[0][0]
    return written._replace(system=_companion(rng, top, bottom))


def unstable_with_mass(plant, rng):
    factor = _unstable_factor(rng)
    A, B, C = _beside(_unit_matrices(plant), factor)
    E = _rotation(rng, len(A)) * np.geomspace(1, 1e2, len(A)) @ _rotation(rng, len(A))
    return Written(_in_units(plant, E @ A, E @ B, C, rng, E=E), kept=len(factor) - 1)


CONTINUOUS = (
    matrices,
    roots,
    coefficients,
    companion,
    regular_mass,
    singular_mass,
    mixed_singular_mass,
    sparse,
    sparse_singular_mass,
    unstable_matrices,
    unstable_coefficients,
    hidden_states,
    stored_twice,
    cancelled,
    unstable_companion,
    unstable_with_mass,
)


def _sampled(plant, step):
    return scipy.signal.cont2discrete((*_unit_matrices(plant), 0), step)[:3]


def sampled_chain(plant, rng, step):
    return _as_typed(_in_units(plant, *_sampled(plant, step), dt=step / plant.rate))


def sampled_matrices(plant, rng, step):
    A, B, C = _rotated(rng, *_sampled(plant, step))
    return _as_typed(_in_units(plant, A, B, C, rng, dt=step / plant.rate))


def mirrored_matrices(plant, rng, step):
    A, B, C = _rotated(rng, *_sampled(plant, step))
    return _as_typed(_in_units(plant, -A, B, C, rng, dt=step / plant.rate))


def _sampled_fraction(A, B, C):
    bottom = np.poly(A)
    pulses = [(C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(len(A))]
    return np.convolve(bottom, pulses)[: len(A)], bottom


def sampled_coefficients(plant, rng, step, sign=1):
    A, B, C = _sampled(plant, step)
    given = _sampled_fraction(sign * A, B, plant.gain * C)
    system = control.tf(*given, step / plant.rate)
    return Written(system, high_precision.from_coefficients(*given))


def mirrored_coefficients(plant, rng, step):
    return sampled_coefficients(plant, rng, step, -1)


def sampled_integrator(plant, rng, step):
    A, B, C = _beside(_sampled(plant, step), [1, -1.0], step)
    given = _sampled_fraction(A, B, plant.gain * C)
    return Written(control.tf(*given, step / plant.rate), kept=1)


DISCRETE = (
    sampled_matrices,
    mirrored_matrices,
    sampled_coefficients,
    mirrored_coefficients,
    sampled_integrator,
)


def step_for(plant, rng, form):
    """From coarse to fine. Coefficients are never so fine that they lose the poles."""
    step = 10 ** rng.uniform(-6, 0.3)
    while "matrices" not in form.__name__:
        poles = np.exp(plant.poles * step)
        circle = np.exp(1j * np.append(np.angle(poles), 0))[:, None]
        if step * np.prod(abs(circle - poles) / (1 + abs(poles)), 1).min() > 1e-10:
            break
        step *= 1.5
    return step


# Plants that are hard in themselves. Each is stable as typed.


def _rates(rng):
    count, decades = rng.integers(5, 13), rng.uniform(11, 13.5)
    exponents = np.append([0, decades], rng.uniform(0, decades, count - 2))
    return 10 ** (rng.permutation(exponents) + rng.uniform(-12, 0))


def decay_chain(rng):
    rates = _rates(rng)
    A, order = np.diag(rates[:-1], -1) - np.diag(rates), rng.permutation(len(rates))
    C = rates if rng.random() < 0.5 else rng.uniform(size=len(rates))
    return _as_typed(jaxmm.StateSpace(A[order][:, order], order == 0, C[order]))


def thermal_ladder(rng):
    masses = 1 / _rates(rng)
    A = scipy.linalg.toeplitz(np.pad([-2.0, 1], (0, len(masses) - 2)))
    B, C = np.eye(len(A))[rng.integers(len(A), size=2)]
    if rng.random() < 0.5:
        return _as_typed(jaxmm.StateSpace(A, B, C, E=np.diag(masses)))
    return _as_typed(jaxmm.StateSpace(A / masses[:, None], B / masses, C))


def stiff_fraction(rng):
    poles = -np.sort(_rates(rng))
    zeros = poles[:-1] * rng.uniform(1.5, 30, len(poles) - 1)
    if rng.random() < 0.5:
        given = zeros, poles, 1.0
        return Written(scipy.signal.lti(*given), high_precision.from_roots(*given))
    given = np.poly(zeros), np.poly(poles)
    return Written(control.tf(*given), high_precision.from_coefficients(*given))


def long_fraction(rng):
    poles = -np.geomspace(1, 10 ** rng.uniform(1.5, 3), rng.integers(15, 31))
    poles *= 10 ** rng.uniform(-6, 4)
    given = np.poly(1.3 * poles[rng.integers(1, 4) :]), np.poly(poles)
    system = control.tf(*given) if rng.random() < 0.5 else _companion(rng, *given)
    return Written(system, high_precision.from_coefficients(*given))


def digital_filter(rng):
    order, kind = rng.integers(6, 11), rng.choice(["low", "high"])
    edge = 10 ** (-rng.uniform(6, 11) / order) / 1.5
    family = rng.choice(["butter", "cheby1", "bessel"])
    edge = edge if rng.random() < 0.3 else 1 - edge
    given = scipy.signal.iirfilter(order, edge, 0.5, btype=kind, ftype=family)
    system = control.tf(*given, 1.0)
    return Written(system, high_precision.from_coefficients(*given))


HARD = decay_chain, thermal_ladder, stiff_fraction, long_fraction, digital_filter
