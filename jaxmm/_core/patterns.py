"""Turn what people give for one side of `Points` into checked arrays and a pattern.

The pattern says which points are real, conjugate or repeated. It fixes shapes, so it is
read on the host. Points without values can only be checked against the pattern that
their types suggest, by `breaks_pattern`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from . import limits
from .arrays import AnyArray, is_traced, namespace, to_device
from .checks import as_numbers
from .errors import InputError
from .generators import Pattern

# Relative distances. Two entries on opposite sides of the real axis are meant as
# conjugates even if they were rounded to single precision.
_SAME, _CONJUGATE = 1e-10, 1e-6
# Tight, since one chance repeat among a million sets would slow them all down.
_REPEATED = 1e-14
# Sets that are sorted at a time, to bound the memory of a large sweep.
_CHUNK = 65536
# What stands for infinity while entries are compared. Its square is still finite.
_FAR = 1e150

ReadSide = tuple[Array, Array | None, Pattern]


def _close(first: np.ndarray, second: np.ndarray, tolerance: float) -> np.ndarray:
    return np.abs(first - second) <= tolerance * np.abs(first)


def is_real(values: AnyArray) -> AnyArray:
    """Which entries stand for a real point, not for a pair."""
    xp = namespace(values)
    with np.errstate(invalid="ignore"):
        return xp.abs(xp.imag(values)) <= _SAME * xp.abs(xp.real(values))


def _parallel(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two directions span the same line in every set."""
    overlap = np.abs(np.sum(first.conj() * second, axis=-1))
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return bool(np.all(overlap >= (1 - _SAME) * lengths))


def _without_conjugates(values: np.ndarray, directions: np.ndarray) -> list[int]:
    """The entries left when each that conjugates an earlier one is dropped."""
    kept: list[int] = []
    unmatched: list[int] = []
    for j in range(values.shape[1]):
        for i in unmatched:
            if all(
                _close(rows[:, i], rows[:, j].conj(), _CONJUGATE).all()
                and (np.imag(rows[:, i]) * np.imag(rows[:, j]) < 0).all()
                for rows in (values[:1], values)  # the first set usually decides
            ) and _parallel(directions[:, i], directions[:, j].conj()):
                unmatched.remove(i)
                break
        else:
            kept.append(j)
            unmatched.append(j)
    return kept


def _with_ties(values: np.ndarray) -> np.ndarray:
    """The sets in which two entries may coincide, found by sorting."""
    ordered = np.sort(np.real(values) + np.abs(np.imag(values)) * np.pi, axis=1)
    return values[_close(ordered[:, 1:], ordered[:, :-1], 1e-8).any(axis=1)]


def _parents(
    values: np.ndarray, directions: np.ndarray, real: np.ndarray
) -> tuple[int, ...]:
    """Chain the entries that coincide in any set.

    In a set where they differ, a chain gives divided differences, which span the same
    space, so one pattern serves the whole batch.
    """
    count = values.shape[1]
    suspects = np.concatenate(
        [_with_ties(values[k : k + _CHUNK]) for k in range(0, len(values), _CHUNK)]
    )
    if len(suspects) == 0:
        return (-1,) * count
    linked = np.zeros((count, count), bool)
    for j in range(count):
        same = _close(suspects[:, :j], suspects[:, j, None], _REPEATED).any(axis=0)
        for i in np.flatnonzero(same & (real[:j] == real[j])):
            linked[i, j] = _parallel(directions[:, i], directions[:, j])
    labels = connected_components(linked, directed=False)[1]
    earlier = (np.flatnonzero(labels[:j] == labels[j]) for j in range(count))
    return tuple(int(indices[-1]) if len(indices) else -1 for indices in earlier)


def real_lines(directions: AnyArray, real: np.ndarray) -> AnyArray:
    """The directions, with those of real entries turned to the nearest real one."""
    if not real.any():
        return directions
    xp, real = namespace(directions), real.reshape(*[1] * (directions.ndim - 2), -1, 1)
    squares = xp.sum(directions**2, axis=-1, keepdims=True)
    # The angle of zero has no derivative, and a pair's squares may well sum to zero.
    phase = xp.angle(xp.where(real, squares, 1.0)) / 2
    turned = xp.real(directions * xp.exp(-1j * phase.astype(complex)))
    return xp.where(real, turned.astype(complex), directions)


def classify(
    values: np.ndarray, directions: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, Pattern, np.ndarray]:
    """Tidy sets of shape (sets, entries), and find the pattern that they share.

    A set that is not finite has no say in the pattern. Last comes the index that each
    entry had, with a row for each set or one for all.
    """
    given = directions is not None
    lines = directions if given else np.broadcast_to(1.0, (*values.shape, 1))
    real, order = np.asarray(is_real(values)), np.arange(values.shape[1])[None]
    finite = np.isfinite(values).all(axis=1)
    finite = slice(None) if finite.all() or not finite.any() else finite
    if real.any():
        values = np.where(real, np.real(values), values)
        counts = real[finite].sum(axis=1)
        if (real[finite] != real[finite][0]).any() and (counts == counts[0]).all():
            order = np.argsort(real, axis=1, kind="stable")
            values, real = (np.take_along_axis(x, order, 1) for x in (values, real))
            lines = np.take_along_axis(lines, order[..., None], 1)

    kept = _without_conjugates(values[finite], lines[finite])
    real = np.asarray(real[finite].all(axis=0))[kept]
    if len(kept) < values.shape[1]:
        values, lines = values[:, kept], lines[:, kept]
    if given:
        lines = np.asarray(real_lines(lines, real))
    parents = _parents(values[finite], lines[finite], real)
    pattern = Pattern(tuple(real.tolist()), parents)
    return values, lines if given else None, pattern, order[:, kept]


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def breaks_pattern(
    values: Complex[Array, " entries"],
    directions: Complex[Array, "entries channels"] | None,
    real: np.ndarray,
) -> Bool[Array, ""]:
    """Whether `classify` would find in this set a conjugate, a repeat, or a real entry
    other than those marked `real`."""
    x, y = values.real[:, None], values.imag[:, None]
    opposite = y * y.T < 0
    tolerance = jnp.where(opposite, _CONJUGATE, _REPEATED)
    distance = (x - x.T) ** 2 + (jnp.abs(y) - jnp.abs(y.T)) ** 2
    same = distance <= tolerance**2 * (x**2 + y**2)
    if directions is not None and directions.shape[1] > 1:
        one, other = directions[:, None], directions[None]
        overlap = jnp.sum(
            jnp.where(opposite[..., None], one, one.conj()) * other, axis=2
        )
        lengths = _squared(directions).sum(axis=1, keepdims=True)
        same &= _squared(overlap) >= (1 - _SAME) ** 2 * lengths * lengths.T
    later = np.triu(np.ones(same.shape, bool), 1)
    return ((same & later) | (is_real(values) & ~real)[:, None]).any()


def read_side(given: ArrayLike, directions: ArrayLike | None, name: str) -> ReadSide:
    """The values, the directions and the pattern of the side called `name`."""
    values = as_numbers(given, f"The list of {name} points")
    values = (values.reshape(1) if values.ndim == 0 else values).astype(
        complex, copy=False
    )
    if values.ndim > 2 or values.size == 0:
        raise InputError(
            f"The {name} points have shape {values.shape}. Give at least one point, "
            "in an array of shape (entries,) or (sets, entries)."
        )
    entries = values.shape[-1]
    limits.check_limit(entries, limits.MAX_ORDER, "points a side", "Give fewer.")
    if directions is not None:
        directions = as_numbers(directions, f"{name}_directions").astype(complex)
        if directions.shape[:-1] != values.shape:
            raise InputError(
                f"{name}_directions has shape {directions.shape} for points of shape "
                f"{values.shape}. Give each point one row, with a weight per channel."
            )
    if values.ndim == 1:
        _check_one_set(values, directions, name)
    infinite = _infinite_entries(given, values)
    if infinite.any():
        values = namespace(values).where(_like(infinite, values), _FAR + 0j, values)
    # `grad` and `jacfwd` trace arrays that still have values.
    known = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, (values, directions)
    )
    if is_traced(known):
        real = _real_entries(given, values) | infinite
        return _by_type(values, directions, real, infinite)
    return _by_value(values, directions, jax.tree.map(np.asarray, known))


def _like(flags: np.ndarray, values: AnyArray) -> np.ndarray:
    return np.broadcast_to(flags, values.shape)


def _infinite_entries(given: ArrayLike, values: AnyArray) -> np.ndarray:
    """The entries that are known to be infinite in every set."""
    known = jax.lax.stop_gradient(values) if is_traced(values) else values
    if not is_traced(known):
        return np.asarray(np.isinf(np.atleast_2d(known)).all(axis=0))
    if isinstance(given, list | tuple) and values.ndim == 1:
        return np.array([not is_traced(x) and np.isinf(x) for x in given])
    return np.zeros(values.shape[-1], bool)


def with_infinity(values: AnyArray, pattern: Pattern, value: float = np.inf) -> Array:
    """The values, with `value` for the entries that the pattern has at infinity."""
    if not pattern.infinite:
        return to_device(values)
    infinite = np.isin(np.arange(values.shape[-1]), pattern.infinite)
    return to_device(
        namespace(values).where(_like(infinite, values), value + 0j, values)
    )


def _check_one_set(values: AnyArray, lines: AnyArray | None, name: str) -> None:
    if not is_traced(values) and (np.isnan(values) & ~np.isinf(values)).any():
        raise InputError(f"The {name} points hold NaN. Give complex numbers.")
    if lines is None or is_traced(lines):
        return
    if not (np.isfinite(lines).all() and lines.any(-1).all()):
        raise InputError(
            f"A row of {name}_directions is zero or not finite. Give each point a "
            "nonzero vector of weights."
        )


def _by_value(
    values: AnyArray,
    directions: AnyArray | None,
    known: tuple[np.ndarray, np.ndarray | None],
) -> ReadSide:
    """The side as `classify` finds it from `known`, the arrays without derivatives."""
    single = values.ndim == 1
    sets = jax.tree.map(lambda x: x[None] if single else x, known)
    tidy, lines, pattern, origin = classify(*sets)
    if (far := np.real(tidy) == _FAR).any():
        infinite = np.flatnonzero(far.all(axis=0)).tolist()
        pattern = pattern._replace(infinite=tuple(infinite))
        tidy = np.where(far, np.inf, tidy)
    if single:
        tidy, lines, origin = jax.tree.map(lambda x: x[0], (tidy, lines, origin))
    real = np.array(pattern.real)
    if is_traced(values):
        tidy = jnp.take_along_axis(values, origin, -1)
        tidy = jnp.where(np.broadcast_to(real, tidy.shape), tidy.real + 0j, tidy)
    if directions is not None and is_traced(directions):
        lines = real_lines(jnp.take_along_axis(directions, origin[..., None], -2), real)
    lines = None if lines is None else to_device(lines)
    return with_infinity(tidy, pattern), lines, pattern


def _real_entries(given: ArrayLike, values: AnyArray) -> np.ndarray:
    """The entries that are known to be real in every set before a trace is run."""
    if not is_traced(values):
        real = np.atleast_2d(is_real(values) | ~np.isfinite(values))
        return np.asarray(real.all(axis=0))
    if isinstance(given, list | tuple) and values.ndim == 1:
        entries = (as_numbers(entry, "A point") for entry in given)
        return np.array(
            [jnp.isrealobj(x) if is_traced(x) else is_real(x) for x in entries]
        )
    leaves = jax.tree.leaves(given)
    return np.full(values.shape[-1], all(map(jnp.isrealobj, leaves)))


def _by_type(
    values: AnyArray, directions: AnyArray | None, real: np.ndarray, far: np.ndarray
) -> ReadSide:
    """The side with distinct entries, and NaN for each set in which they are not.

    Only the `far` entries, which are known to be infinite, may repeat each other.
    """
    values, infinite = jnp.asarray(values), np.flatnonzero(far)
    parents = np.full(len(real), -1)
    if len(infinite) > 1 and (directions is None or directions.shape[-1] == 1):
        parents[infinite[1:]] = infinite[:-1]
        values = values * _like(np.where(far, np.cumsum(far), 1) + 0j, values)
    lines = None if directions is None else jnp.asarray(real_lines(directions, real))

    def check(values: Array, lines: Array | None) -> Array:
        return breaks_pattern(*jax.lax.stop_gradient((values, lines)), real)

    if values.ndim == 1:  # a sum, so that derivatives are NaN too, not zero
        values += jnp.where(check(values, lines), jnp.nan + 0j, 0j)
    else:  # a choice, so that a bad set adds nothing to the others' gradient
        values = jnp.where(jax.vmap(check)(values, lines)[:, None], jnp.nan, values)
    indices = (tuple(x.tolist()) for x in (parents, infinite))
    pattern = Pattern(tuple(real.tolist()), *indices)
    if pattern.infinite:  # a set that is not finite stays so
        values = jnp.where(jnp.isnan(values), values, with_infinity(values, pattern))
    return values, lines, pattern
