"""H2-optimal approximation, by descent over all stable models of one order.

A model is held as an input-normal pair: A + Aᵀ + B Bᵀ = 0. Such a pair is stable for
any B, and its states' impulse responses are orthonormal, so the best C is a projection:
the model that matches the plant's moments at the mirror images of the poles of A. What
the projection leaves is C (sI − A)⁻¹ Z of the plant, times an all-pass factor, with
Z = B − X Bᵣ and X the cross Gramian. Its norm is a plain sum of squares.

A step K moves the pair to (A − K Bᵀ − K Kᵀ/2, B + K), which is input-normal again. In K
the Gauss–Newton matrix is the model's observability Gramian; it preconditions L-BFGS.
Unlike IRKA, this never raises the error or leaves the stable models, and unlike
`_fitting` it takes the plant's exact Gramians in place of samples.

The plant is factored once, as a `Target`, so that models are scored by matrix products
alone. The descent is compiled if its arguments are traced. On the host it runs in
NumPy, on all starts at once: on a CPU that is as quick, and there is nothing to
compile.
"""

import functools
import operator
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.arrays import is_traced, namespace, repeat, scan
from ..._core.balancing import Balanced
from ..._core.modal import ModalStates
from ..._numerics.cayley import cayley
from ..._numerics.linalg import solve
from ..._numerics.stein import host_powers, table_length

# A sum over the modes loses the digits of their basis's condition number. It may lose
# this many, and must leave this share of the error that is sought.
_MOST_CONDITION, _LEAST_SHARE = 1e4, 1e-10
# What is left of a series once a power is this small, is the square of that.
_LAST_POWER = 3e-8
# Steps that L-BFGS remembers. Each costs little beside an evaluation of the error, but
# older ones were taken in coordinates that have since turned.
_MEMORY = 8
# A model may be this much faster than the plant. Beyond, rounding passes for a gain.
_FASTEST = 1e3
# A gain below this share of the cost is taken from the slopes at both ends, by the
# trapezoidal rule (Hager and Zhang). Costs alone would fix only half a model's digits.
_RESOLVED = 1e-10


def bucket(size: int) -> int:
    """The next of 8, 12, 16, 24, 32, 48, …: few shapes mean few compilations."""
    power = max(8, 1 << (size - 1).bit_length())
    return 3 * power // 4 if power > 8 and size <= 3 * power // 4 else power


def normalize(system: Balanced, poles: np.ndarray) -> tuple[Balanced, float, float]:
    """(W̃, rate, gain) with W(s) = gain · W̃(s / rate), ‖W̃‖ = 1 and poles around 1.

    The search sees W̃ alone, so its result cannot depend on units.
    """
    rate = float(np.sqrt(np.abs(poles).min() * np.abs(poles).max()))
    gain = float(np.sqrt(np.sum(system.hankel * system.B.T**2) / rate))
    root = np.sqrt(rate * gain)
    scaled = system.A / rate, system.B / root, system.C / root, system.hankel / gain
    return Balanced(*scaled), rate, gain


class Target(NamedTuple):
    """A plant and its Cayley transform M = (I − A)⁻¹ (I + A), in balanced states or in
    modal ones. Each matrix has the states along its rows."""

    B: Float[Array, "inputs states"]
    C: Float[Array, "outputs states"]
    hankel: Float[Array, " balanced"]
    fastest: Float[Array, ""]  # a bound on the size of the poles
    # M, M², M⁴, …, or their eigenvalues; from index `squarings` on they are padding.
    powers: Float[Array, "powers states states"] | Complex[Array, "powers modes"]
    squarings: Int[Array, ""]
    start: Float[Array, "inputs states"]  # √2 (I − A)⁻¹ B
    probe: Float[Array, "outputs states"]  # √2 C (I − A)⁻¹
    basis: Float[Array, "states balanced"] | None = None  # of modal states


def resolves(modes: ModalStates, error: float) -> bool:
    """Whether modal states are accurate enough to seek models with this error."""
    return modes.condition < min(_MOST_CONDITION, _LEAST_SHARE * error / 1e-16)


def make_target(system: Balanced, modes: ModalStates | None = None) -> Target:
    """The target for a normalized system, on the host. With `modes`, a model's score
    costs the plant's number of states, and not its square."""
    A, B, C, hankel = system
    if modes is None:
        step, resolvent = cayley(A, np.eye(len(A)))
        powers, B, basis = host_powers(step, last=_LAST_POWER), B.T, None
        start, probe = B @ resolvent.T, C @ resolvent
    else:
        step, basis = (1 + modes.poles) / (1 - modes.poles), modes.basis.T.copy()
        resolvent = np.sqrt(2) / (1 - modes.poles)
        powers = host_powers(step, last=_LAST_POWER, multiply=np.multiply)
        B, C = B.T @ modes.inverse.T, C @ modes.basis
        start = (B.view(complex) * resolvent.conj()).view(float)
        probe = (C.view(complex) * resolvent).view(float)
    powers = np.where(np.abs(powers) < 1e-100, 0, powers)  # subnormal numbers are slow
    ends = len(powers), start, probe
    arrays = map(np.asarray, (B, C, hankel, np.linalg.norm(A), powers, *ends))
    return Target._make((*arrays, basis))


def padded(target: Target) -> Target:
    """A target in balanced states, with zeros up to a shape that others share."""
    states, count = len(target.hankel), len(target.powers)
    more, table = bucket(states) - states, table_length(count)
    rows = {
        name: np.pad(getattr(target, name), ((0, 0), (0, more)))
        for name in ("B", "C", "start", "probe")
    }
    powers = np.pad(target.powers, ((0, table - count), (0, more), (0, more)))
    return target._replace(
        hankel=np.pad(target.hankel, (0, more)), powers=powers, **rows
    )  # pyright: ignore[reportArgumentType]


class InputNormal(NamedTuple):
    """An input-normal pair. Padding states have −1 on the diagonal and zero in B."""

    A: Float[Array, "order order"]
    B: Float[Array, "order inputs"]


class BestFit(NamedTuple):
    """A pair with its best C, the residual Z, and the squared relative error."""

    pair: InputNormal
    C: Float[Array, "outputs order"]
    residual: Float[Array, "states inputs"]
    cost: Float[Array, ""]


class _Iterate(NamedTuple):
    fit: BestFit
    downhill: Float[Array, "order inputs"]  # −1/2 of the gradient in K
    inverse_metric: Float[Array, "order order"]


def _times(rows: Array, power: Array, transposed: bool) -> Array:
    """Each row times a power of the plant's M, or its transpose. `rows` may be lost."""
    if power.ndim == 2:
        flat = rows.reshape(-1, len(power))
        return (flat @ (power.T if transposed else power)).reshape(rows.shape)
    modal = np.asarray(rows).view(complex)
    modal *= power.conj() if transposed else power
    return rows


def _evaluate(target: Target, pair: InputNormal) -> _Iterate:
    """Both cross Gramians and the model's own, by the squared Smith iteration."""
    xp, order = namespace(pair), pair.A.shape[-1]
    identity = xp.eye(order)

    def invert(matrix: Array) -> Array:
        return _inverses(matrix) if xp is np else solve(matrix, identity)

    inverse = invert(identity - pair.A)
    step, count, squares = 2 * inverse - identity, target.squarings, []
    if xp is np:  # the powers are kept, and end sooner if the models fade sooner
        squares = host_powers(step, last=_LAST_POWER, most=int(count))
        count = len(squares)

    def squared(k: Array, power: Array) -> Array:
        return squares[min(k + 1, len(squares) - 1)] if squares else power @ power

    def reach(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cross = state
        return squared(k, power), cross + _times(power @ cross, target.powers[k], True)

    cross = xp.sqrt(2) * inverse @ pair.B @ target.start
    _, cross = repeat(count, reach, (step, cross))
    C, residual = (cross @ target.C.T).mT, target.B - pair.B.mT @ cross

    def observe(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        power, cross, gramian = state
        cross = cross + _times(power.mT @ cross, target.powers[k], False)
        gramian = gramian + power.mT @ gramian @ power
        return squared(k, power), cross, gramian

    probe = xp.sqrt(2) * C @ inverse
    start = step, probe.mT @ target.probe, probe.mT @ probe
    _, cross, gramian = repeat(count, observe, start)
    downhill = cross @ residual.mT
    if target.basis is not None:
        flat = residual.reshape(-1, len(target.basis)) @ target.basis
        residual = flat.reshape(*residual.shape[:-1], -1)
    diagonal = xp.diagonal(gramian, axis1=-2, axis2=-1)
    floor = 1e-13 * diagonal + 1e-30 * diagonal.max(-1, keepdims=True) + 1e-100
    cost = (residual**2 @ target.hankel).sum(-1)
    fit = BestFit(pair, C, residual.mT, cost)
    return _Iterate(fit, downhill, invert(gramian + floor[..., None] * identity))


def _inverses(matrices: Array) -> Array:
    """NumPy's, with NaN for one that is singular, as after a step that overflows."""
    try:
        return cast(Array, np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.nan * matrices
        return cast(Array, np.array([_inverses(matrix) for matrix in matrices]))


_evaluate_traced = jax.jit(_evaluate)


def move(pair: InputNormal, step: Array) -> InputNormal:
    """The pair after a step K."""
    xp = namespace(pair, step)
    A, B = pair.A - step @ (pair.B + step / 2).mT, pair.B + step
    # The symmetric part is formed anew, so that rounding does not build up in it.
    diagonal = xp.diagonal(pair.A, axis1=-2, axis2=-1)
    padding = (diagonal == -1) & xp.all(pair.B == 0, axis=-1)
    unit = padding[..., None] * xp.eye(A.shape[-1])
    return InputNormal((A - A.mT - B @ B.mT) / 2 - unit, B)


def _dot(first: Array, second: Array) -> Array:
    """The inner product of each two matrices, as a matrix of one entry."""
    return (first * second).sum(axis=(-2, -1), keepdims=True)


def _direction(here: _Iterate, moves: Array, changes: Array) -> Array:
    """The two-loop recursion of L-BFGS. Empty slots of the memory hold zeros.

    `optax.lbfgs` takes no preconditioner: with the same 40 evaluations its best error
    was up to 1.5% higher on four SLICOT plants, and its median up to 3.4 times as high.
    """
    xp = namespace(moves)
    moves, changes = (xp.moveaxis(x, -3, 0) for x in (moves, changes))
    curvatures = _dot(moves, changes)
    weights = xp.where(curvatures > 0, 1 / curvatures, 0.0)

    def back(vector: Array, slot: tuple[Array, ...]) -> tuple[Array, Array]:
        move, change, weight = slot
        share = weight * _dot(move, vector)
        return vector - share * change, share

    def forth(vector: Array, slot: tuple[Array, ...]) -> tuple[Array, None]:
        move, change, weight, share = slot
        return vector + (share - weight * _dot(change, vector)) * move, None

    memory = moves, changes, weights
    vector, shares = scan(back, here.downhill, memory)
    vector = here.inverse_metric @ vector
    return scan(forth, vector, (*memory, shares), reverse=True)[0]


class Stopping(NamedTuple):
    """When a descent stops."""

    steps: Array  # after this many evaluations
    tolerance: Array  # when a full step promises less than this share of the cost
    # When the promised gain is far too small to beat this, the best cost.
    incumbent: Array


class _State(NamedTuple):
    here: _Iterate
    direction: Array
    length: Array
    moves: Array
    changes: Array
    steps: Array


def _where(condition: Array, first: Array, second: Array | float) -> Array:
    """For each start, its part of `first` or of `second`."""
    axes = (1,) * (first.ndim - condition.ndim)
    return namespace(first).where(
        condition.reshape(condition.shape + axes), first, second
    )


def _advance(target: Target, state: _State) -> _State:
    here, step = state.here, state.length[..., None, None] * state.direction
    xp = namespace(step)
    evaluate = _evaluate if xp is np else _evaluate_traced
    there = evaluate(target, move(here.fit.pair, step))
    in_range = xp.abs(there.fit.pair.A).max(axis=(-2, -1)) < _FASTEST * target.fastest
    gain = here.fit.cost - there.fit.cost
    by_slopes = _dot(step, here.downhill + there.downhill)[..., 0, 0]
    gain = xp.where(xp.abs(gain) < _RESOLVED * here.fit.cost, by_slopes, gain)
    better = (gain > 0) & in_range
    change = here.downhill - there.downhill
    # A rejected step that came from the memory discredits it.
    remembered = xp.any(state.moves != 0, axis=(-3, -2, -1))
    moves, changes = (
        _where(
            better, xp.concatenate([new[..., None, :, :], old[..., :-1, :, :]], -3), 0.0
        )
        for new, old in ((step, state.moves), (change, state.changes))
    )
    if xp is np and better.all():
        here = there
    else:
        here = jax.tree.map(functools.partial(_where, better), there, here)
    shrunk = state.length * xp.where(remembered, 0.5, 0.25)
    length = xp.where(better, xp.minimum(1.0, 2.5 * state.length), shrunk)
    direction = _direction(here, moves, changes)
    return _State(here, direction, length, moves, changes, state.steps + 1)


def _start(target: Target, pair: InputNormal) -> _State:
    """A state whose first step is zero, so that `_evaluate` is compiled only once."""
    xp, (*batch, order, inputs) = namespace(pair), pair.B.shape
    shapes = (len(target.C), order), (len(target.hankel), inputs), (order, order)
    C, residual, metric = (xp.zeros((*batch, *shape)) for shape in shapes)
    fit = BestFit(pair, C, residual, xp.full(batch, np.inf))
    zero, memory = 0 * pair.B, xp.zeros((*batch, _MEMORY, order, inputs))
    here, steps = _Iterate(fit, zero, metric), xp.zeros(batch, int)
    return _State(here, zero, xp.ones(batch), memory, memory, steps)


def _unfinished(stopping: Stopping, state: _State) -> Array:
    cost, (steps, tolerance, incumbent) = state.here.fit.cost, stopping
    promise = _dot(state.here.downhill, state.direction)[..., 0, 0]
    wanted = namespace(cost).maximum(tolerance * cost, 1e-2 * (cost - incumbent))
    going = (promise > wanted) & (state.length > 1e-6)
    return (state.steps == 0) | (going & (state.steps < steps))


def _descend_on_host(target: Target, stopping: Stopping, pairs: InputNormal) -> BestFit:
    """In lockstep, and each start leaves the batch when it is done."""
    state, rows = _start(target, pairs), np.arange(len(pairs.A))
    ends = jax.tree.map(np.array, state.here.fit)
    while len(rows):
        state = _advance(target, state)
        if not (going := np.asarray(_unfinished(stopping, state))).all():
            for end, found in zip(
                *map(jax.tree.leaves, (ends, state.here.fit)), strict=True
            ):
                end[rows] = found
            state, rows = jax.tree.map(operator.itemgetter(going), state), rows[going]
    return ends


def descend_batch(shared: tuple[Target, Stopping], pairs: InputNormal) -> BestFit:
    """The local minimum that each pair leads to.

    Compiled, the starts go in lockstep on an accelerator, and in turn on a CPU, where
    it is cheaper to let each stop when it is done.
    """
    target, stopping = shared
    if not is_traced(pairs):
        with np.errstate(all="ignore"):  # a step that overflows is rejected
            return _descend_on_host(target, stopping, pairs)

    def one(pair: InputNormal) -> BestFit:
        steps = (
            functools.partial(_unfinished, stopping),
            functools.partial(_advance, target),
        )
        return jax.lax.while_loop(*steps, _start(target, pair)).here.fit

    if jax.default_backend() == "cpu":
        return jax.lax.map(one, pairs)
    return jax.vmap(one)(pairs)


def truncation(system: Balanced, order: int) -> tuple[np.ndarray, ...]:
    """Input-normal (A, B, C) of the balanced truncation, and its residual Z."""
    root = np.sqrt(system.hankel[:order])
    B, C = system.B[:order] / root[:, None], system.C[:, :order] * root
    # Below the diagonal the scaling would magnify rounding, so use A + Aᵀ + B Bᵀ = 0.
    outer = B @ B.T
    upper = np.triu(system.A[:order, :order] * root / root[:, None], 1)
    A = upper - upper.T - np.tril(outer, -1) - np.diag(np.diag(outer)) / 2
    residual = system.B.copy()
    residual[:order] = 0
    return A, B, C, residual
