"""The sum, the product and the feedback loop of two systems, as in python-control.

This checks that the two fit, and says what becomes of names, delay, operating point and
ports; `blocks` has the matrices. A system without an operating point acts on the
deviations from the other's. A plain gain acts on the signals as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import blocks
from .arrays import Quadruple, Scalar, is_traced, namespace
from .checks import Names
from .errors import InputError
from .matrices import Realization
from .metadata import Metadata

# Two steps, delays or levels are the same if they differ by at most this share.
_SAME = 1e-9
_WITHOUT = "StateSpace(G.A, G.B, G.C, G.D, G.dt, E=G.E) is G without it."


class Operand(NamedTuple):
    """All that a `StateSpace` holds."""

    matrices: Realization
    metadata: Any  # a `Metadata` of arrays
    input_names: Names = None
    output_names: Names = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.D.shape

    @property
    def is_gain(self) -> bool:
        return len(self.matrices.B) == 0

    @property
    def is_scalar(self) -> bool:
        """Whether it is a plain number, which keeps the meaning of each channel."""
        plain = not (self.input_names or self.output_names)
        return self.is_gain and self.shape == (1, 1) and plain


def sum_of(first: Operand, second: Operand, sign: float = 1.0) -> Operand:
    """first + sign · second. A system of one channel is added to every channel."""
    second = _signed(second, sign)
    first, second = _spread(first, second.shape), _spread(second, first.shape)
    if first.shape != second.shape:
        raise _size_error(first, second, "A sum needs the same numbers of both")
    first, second = (
        _at_input(first, second.metadata.u0),
        _at_input(second, first.metadata.u0),
    )
    one, other = first.metadata, second.metadata
    sound = _agree(
        _total(one.delay, 0.0),
        _total(other.delay, 0.0),
        "The systems have delays of {} s and {} s, so no one delay belongs to their "
        f"sum. Approximate each delay by states instead; {_WITHOUT}",
    ) & _agree(
        one.u0,
        other.u0,
        "The systems hold about different inputs, u0 = {} and {}, so their sum has no "
        f"operating point. To add their deviations, leave one out; {_WITHOUT}",
    )
    metadata = Metadata(
        delay=_either(one.delay, other.delay),
        u0=_either(one.u0, other.u0),
        y0=_total(one.y0, other.y0),
        kind=_kind_of_sum(one, other),
    )
    return Operand(
        _joined(blocks.added, first, second, sound),
        metadata,
        _common(first.input_names, second.input_names),
        _common(first.output_names, second.output_names),
    )


def product_of(after: Operand, before: Operand) -> Operand:
    """after · before. A system of one channel acts on each channel of the other."""
    scalars = after.is_scalar, before.is_scalar
    after, before = _repeated(after, before.shape[0]), _repeated(before, after.shape[1])
    if after.shape[1] != before.shape[0]:
        rule = "G * H needs an input of G for each output of H"
        raise _size_error(after, before, rule)
    after, before = (
        _at_input(after, before.metadata.y0),
        _at_output(before, after.metadata.u0),
    )
    late, early = after.metadata, before.metadata
    if late.kind == early.kind == "scattering":
        raise InputError(
            "The product of two scattering matrices is not the cascade of their "
            f"networks. If you want that product, leave the kind out; {_WITHOUT}"
        )
    kind = early.kind if scalars[0] else late.kind if scalars[1] else None
    metadata = Metadata(
        delay=_total(late.delay, early.delay),
        u0=early.u0,
        y0=late.y0,
        kind=None if kind == "scattering" else kind,
    )
    sound = _feeds(early, late)
    return Operand(
        _joined(lambda *pair: blocks.series(*pair[::-1]), before, after, sound),
        metadata,
        (after if scalars[1] else before).input_names,
        (before if scalars[0] else after).output_names,
    )


def loop_of(forward: Operand, back: Operand, sign: Scalar) -> Operand:
    """From r to y, where y = forward · (r + sign · back · y)."""
    back = _signed(back, sign)
    if back.is_scalar and forward.shape[0] == forward.shape[1]:
        back = _repeated(back, forward.shape[0])
    if back.shape != forward.shape[::-1]:
        rule = "In a loop, each needs an input for each output of the other"
        raise _size_error(forward, back, rule)
    back = _at_input(back, forward.metadata.y0)
    ahead, behind = forward.metadata, back.metadata
    sound = _feeds(ahead, behind)
    for delay in (ahead.delay, behind.delay):
        sound &= _agree(
            delay,
            0.0,
            "A loop around a delay of {} s has no model with finitely many states. Put "
            f"a Padé approximant of the delay in series instead; {_WITHOUT}",
        )
    # A network across the ports takes the other kind: an admittance for an impedance.
    if ahead.kind == behind.kind and ahead.kind in ("impedance", "admittance"):
        raise InputError(
            f"Both systems are {ahead.kind} parameters, so the outputs of one are not "
            "the inputs of the other. Add the two, or close the loop by the other kind."
        )
    metadata = Metadata(
        u0=_total(ahead.u0, None if behind.y0 is None else -behind.y0),
        y0=_either(ahead.y0, behind.u0),
        kind=None if "scattering" in (ahead.kind, behind.kind) else ahead.kind,
    )
    matrices = _joined(blocks.closed_loop, forward, back, sound)
    return forward._replace(matrices=matrices, metadata=metadata)


def _joined(
    formula: Callable[[Quadruple, Quadruple], Quadruple],
    first: Operand,
    second: Operand,
    sound: Any,
) -> Realization:
    """The matrices by a `formula` that puts the states of `first` ahead. They are NaN
    unless `sound`."""
    one, other = first.matrices, second.matrices
    sparse = scipy.sparse.issparse(one.A) or scipy.sparse.issparse(other.A)
    if sparse and is_traced(one, other, sound):
        raise InputError(
            "A sparse system cannot be connected to a traced one. Under jit, vmap and "
            "grad, use its model from jaxmm.reduce; connect the sparse one outside."
        )
    dt, matrices = _common_step(first, second), formula(one[:4], other[:4])
    if is_traced(sound):
        matrices = [namespace(sound).where(sound, x, np.nan) for x in matrices]
    (A, B, C, D), sizes = matrices, (len(one.B), len(other.B))
    if one.E is None and other.E is None and len(B) == sum(sizes):
        return Realization(A, B, C, D, dt)
    identity = scipy.sparse.eye_array if sparse else np.eye
    masses = (_either(x.E, identity(len(x.B))) for x in (one, other))
    return Realization(A, B, C, D, dt, blocks.mass_matrix(*masses, states=len(B)))


def _common_step(first: Operand, second: Operand) -> float | None:
    """The time step of both. A gain without one takes the other's."""
    steps = [x.matrices.dt for x in (first, second) if x.matrices.dt or not x.is_gain]
    if steps and not np.isclose(steps[0] or 0, steps[-1] or 0, rtol=_SAME, atol=0):
        one, other = (f"steps by {x:g}" if x else "is continuous" for x in steps)
        raise InputError(
            f"The time steps differ: one system {one}, and the other {other}. Give "
            "both the same; G.sample(dt) samples a continuous system."
        )
    return steps[0] if steps else None


def _size_error(first: Operand, second: Operand, rule: str) -> InputError:
    one, other = ("×".join(map(str, x.shape)) for x in (first, second))
    return InputError(
        f"The systems are {one} and {other}, as outputs × inputs. {rule}. Multiply by "
        "a matrix to choose or combine channels."
    )


def _signed(system: Operand, sign: Scalar) -> Operand:
    """The system with its outputs times a number, and with its names and ports."""
    matrices, y0 = system.matrices, system.metadata.y0
    return system._replace(
        matrices=matrices._replace(C=sign * matrices.C, D=sign * matrices.D),
        metadata=system.metadata._replace(y0=None if y0 is None else sign * y0),
    )


def _widened(single: Operand, matrices: Realization, shape: tuple[int, int]) -> Operand:
    """These matrices, with the delay of one channel and its levels on every channel."""
    delay, u0, y0, *_ = single.metadata
    y0, u0 = (
        None if x is None else np.ones(n) * x
        for x, n in zip((y0, u0), shape, strict=True)
    )
    return Operand(matrices, Metadata(delay, u0, y0))


def _spread(system: Operand, shape: tuple[int, int]) -> Operand:
    """A system of one channel as every entry of a matrix; any other as it is."""
    if system.shape != (1, 1) or shape == (1, 1):
        return system
    _, B, C, D, *_ = system.matrices
    rows, columns = np.ones((shape[0], 1)), np.ones((1, shape[1]))
    matrices = system.matrices._replace(B=B @ columns, C=rows @ C, D=rows @ D @ columns)
    spread = _widened(system, matrices, shape)
    if spread.metadata.y0 is None:
        return spread
    # Each output sums the responses to all inputs.
    return spread._replace(
        metadata=spread.metadata.updated(y0=shape[1] * spread.metadata.y0)
    )


def _repeated(system: Operand, count: int) -> Operand:
    """Copies of a system of one channel, along a diagonal; any other as it is."""
    if system.shape != (1, 1) or count == 1:
        return system

    def copies(matrix: Any) -> Any:
        if scipy.sparse.issparse(matrix):
            return scipy.sparse.block_diag([matrix] * count, "csc")
        return None if matrix is None else namespace(matrix).kron(np.eye(count), matrix)

    *matrices, dt, E = system.matrices
    A, B, C, D = map(copies, matrices)
    return _widened(system, Realization(A, B, C, D, dt, copies(E)), (count, count))


def _at_input(system: Operand, level: Any) -> Operand:
    """A plain gain at this level of its input; any other system as it is."""
    _, u0, y0, *_ = system.metadata
    if level is None or not system.is_gain or u0 is not None or y0 is not None:
        return system
    levels = system.metadata.updated(u0=level, y0=system.matrices.D @ level)
    return system._replace(metadata=levels)


def _at_output(system: Operand, level: Any) -> Operand:
    """A plain gain at the input that comes nearest to this level of its output."""
    _, u0, y0, *_ = system.metadata
    if level is None or not system.is_gain or u0 is not None or y0 is not None:
        return system
    inverse = namespace(system.matrices.D).linalg.pinv(system.matrices.D)
    return system._replace(metadata=system.metadata.updated(u0=inverse @ level))


def _feeds(source: Metadata, sink: Metadata) -> Any:
    """Whether one system's output rests where the other's input does."""
    return _agree(
        source.y0,
        sink.u0,
        "One system's output rests at y0 = {}, but the system that it drives holds "
        "about u0 = {}. To connect their deviations, leave one operating point out; "
        + _WITHOUT,
    )


def _agree(first: Any, second: Any, message: str) -> Any:
    """Whether two values are equal, or one is unknown. Unless they are traced, values
    that differ raise the message."""
    if first is None or second is None:
        return True
    xp = namespace(first, second)
    same = xp.max(abs(first - second)) <= _SAME * xp.max(abs(second))
    if not is_traced(same) and not same:
        raise InputError(
            message.format(*(np.asarray(x).tolist() for x in (first, second)))
        )
    return same


def _kind_of_sum(first: Metadata, second: Metadata) -> Any:
    """Impedances and admittances add; a sum of scattering parameters is of no kind."""
    if first.kind and second.kind and first[-2:] != second[-2:]:
        one, other = (
            f"{x.kind} parameters" + (f" at {x.impedance} ohms" if x.impedance else "")
            for x in (first, second)
        )
        raise InputError(
            f"One system holds {one} and the other {other}, so their sum means "
            "nothing. Convert one to the other's kind."
        )
    kind = first.kind or second.kind
    return None if kind == "scattering" else kind


def _either(first: Any, second: Any) -> Any:
    return second if first is None else first


def _total(first: Any, second: Any) -> Any:
    return _either(first, second) if first is None or second is None else first + second


def _common(first: Names, second: Names) -> Names:
    """The names that one system has, or that both agree on."""
    return None if first and second and first != second else first or second
