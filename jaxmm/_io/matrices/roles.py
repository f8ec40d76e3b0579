"""Decide which variables are a plant's matrices, and which only share their names.

A workspace holds much else: a damper d, Young's modulus E, or the M, D and K from which
A was built. Shapes decide first, then the letter case. Each decision gives a note.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..._core import limits
from ..._core.errors import InputError, warn
from ..names import listing
from .structure import Stored, is_damping, triangle
from .variables import Variables

_Shape = tuple[int, ...]
_SQUARE = "one row and one column for each state"


class Roles:
    """The matrices of the plant among some variables.

    Attributes:
        matrices: A, B, C, D and E; or M, damping, K, B, C, Cv and D. None if absent.
        notes: What was assumed.
    """

    def __init__(self, fields: Variables, collocated: bool) -> None:
        self.notes: list[str] = []
        self._left = {
            name: np.atleast_2d(value) if value.shape == () else value
            for name, value in sorted(fields.items())  # upper case first
            if name.lower() in (*"abcdemk", "cp", "cv")
            if isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
            if 0 not in value.shape and value.dtype.kind in "biufc"
        }
        self._collocated, second = collocated, self._is_second_order()
        # Among capitals, a small d or e is something else; but A, b, c, d is a plant.
        needed = "mkbc" if second else "abc"
        small = (x for x in needed if x in self._left and x.upper() not in self._left)
        self._upper = all(self._left[x].shape == (1, 1) for x in small)
        self._upper &= ("K" if second else "A") in self._left
        # Alone with A, B and C, it is no leftover of a workspace.
        lone = self._upper and fields.keys() == self._left.keys() == {*"ABCd"}
        self._upper &= not lone
        self.matrices = self._second_order() if second else self._first_order()
        if lone and "d" not in self._left and abs(fields["d"]).sum():
            self.notes.append("d is taken as the feedthrough D.")
        # A lone zero or a gain K changes nothing, whichever way it is taken.
        names = "ade" if second else "de"
        left = (n for n in self._left if n.lower() in names and self._is_nonzero(n))
        if strays := listing(left):
            self.notes.append(
                f"Left out, since the size or the letter case does not fit the plant's "
                f"other matrices: {strays}."
            )

    def _is_nonzero(self, name: str) -> bool:
        return bool(abs(self._left[name]).sum())

    def _named(self, role: str) -> list[str]:
        return [name for name in self._left if name.lower() == role]

    def _size(self, role: str) -> int:
        """The rows of the largest square matrix of this name, or 0."""
        shapes = (self._left[name].shape for name in self._named(role))
        return max((s[0] for s in shapes if s == (s[0], s[0]) or s == (1,)), default=0)

    def _take(self, role: str, fits: Callable[[_Shape], bool]) -> Stored | None:
        """The first variable of this name that fits."""
        for name in self._named(role):
            shape = self._left[name].shape
            stray = self._upper and name.islower() and math.prod(shape) == 1
            if fits(shape) and not (stray and role in "de"):
                return self._left.pop(name)
        return None

    def _require(
        self, role: str, fits: Callable[[_Shape], bool], size: str
    ) -> Stored | None:
        """`_take`, but a misfit is refused unless it is plainly something else."""
        if (found := self._take(role, fits)) is not None:
            return found
        for name in self._named(role):
            shape = self._left[name].shape
            signs = math.prod(shape) == 1, self._upper and name.islower()
            if any(signs) if role in "de" else all(signs):
                continue
            turned = len(shape) == 2 and fits(shape[::-1])
            remedy = f"Transpose {name}." if turned else f"Give it {size}."
            if role in "de" and not turned:
                remedy = f"Give it {size}, or leave it out."
            fault = "not square" if size == _SQUARE else "which does not fit the plant"
            raise InputError(
                f"{name} is {'×'.join(map(str, shape))}, {fault}. {remedy}"
            )
        return None

    def _square(self, role: str, size: int) -> Stored | None:
        def fits(shape: _Shape) -> bool:
            return shape == (size, size) or shape == (size,) == (1,)

        return self._require(
            role, fits, f"{size} rows and columns" if size else _SQUARE
        )

    def _is_second_order(self) -> bool:
        states, size = self._size("a"), self._size("k")
        if not (self._named("m") and self._named("k")):
            return False
        if not self._named("a") or states == 1 < size == self._size("m"):
            return True
        lengths = {n for name in self._named("b") for n in self._left[name].shape}
        return 1 < size == self._size("m") and size in lengths and states not in lengths

    def _first_order(self) -> dict[str, Stored | None]:
        states, size = self._size("a"), self._size("k")
        A = self._square("a", states)
        if A is None:
            raise InputError("A is empty or holds no numbers. Save it as a matrix.")
        B, C = self._channels(states, "c")
        if size == self._size("m") and 0 < size < states:
            self._set_second_form_aside(A, size, (C.shape[0], B.shape[1]))
        E = self._square("e", states)
        if E is None and self._size("m") == states > 1:
            E = self._square("m", states)
            self._warn("The file has M and no E, so M is taken as the mass matrix E.")
        if E is not None and triangle(E) and triangle(E) == triangle(A):
            self._warn_of_triangles(["A", "E"])
        return {"A": A, "B": B, "C": C, "D": self._feedthrough(B, C), "E": E}

    def _set_second_form_aside(self, A: Stored, size: int, channels: _Shape) -> None:
        """Drop M, K and the damping, from which A was built."""
        M = self._take("m", lambda shape: shape[0] == size)
        aside = ["M", "K"]
        for name in self._named("e") + self._named("d"):
            value = self._left[name]
            if value.shape not in ((size, size), (size,)) or len(aside) > 2:
                continue
            if name in "Ee" and size == 1:
                continue
            could_feed = name in "Dd" and channels == (size, size)
            if not could_feed or M is not None and is_damping(value, M, A):
                aside.append(f"the damping {name}")
                del self._left[name]
            elif self._is_nonzero(name) and not (self._upper and name.islower()):
                self.notes.append(f"{name} is taken as feedthrough, not as damping.")
        if size > 1 or len(aside) > 2:
            self.notes.append(
                f"The first-order form A, B, C is taken. Left out: {listing(aside)}."
            )

    def _second_order(self) -> dict[str, Stored | None]:
        size = self._size("k")
        K, M = self._square("k", size), self._square("m", size)
        if self._size("a") > 1:
            self.notes.append("The second-order form is taken, since B fits M and K.")
        velocity = self._channel("cv", size, 1)
        position = "cp" if self._named("cp") else "c"
        B, C = self._channels(
            size, position, None if velocity is None else 0 * velocity
        )
        # Where E is the damping, as in pyMOR, D is the feedthrough.
        damping, D = self._square("e", size), None
        if damping is None:
            self._upper = False
            damping = self._square("d", size)
        else:
            D = self._feedthrough(B, C)
        if damping is None:
            raise InputError(
                "It has M and K but no damping matrix D. Save M, D, K, B and C for "
                "M x″ + D x′ + K x = B u, y = C x."
            )
        if D is not None and D.shape == damping.shape and abs(D).sum():
            self.notes.append("E is taken as the damping, and D as feedthrough.")
        square = {"M": M, "the damping matrix": damping, "K": K}
        if halves := [n for n, x in square.items() if x is not None and triangle(x)]:
            self._warn_of_triangles(halves)
        rest = {"B": B, "C": C, "Cv": velocity, "D": D}
        return {"M": M, "damping": damping, "K": K} | rest

    def _channel(self, role: str, states: int, axis: int) -> Stored | None:
        """B (`axis` 0) or C (1). A vector is often saved lying the other way."""

        def is_vector(shape: _Shape) -> bool:
            return math.prod(shape) == states == max(shape) and len(shape) < 3

        def fits(shape: _Shape) -> bool:
            if len(shape) == 1:
                return states in (1, shape[0])
            return is_vector(shape) or len(shape) == 2 and shape[axis] == states

        lines = f"{states} {('rows', 'columns')[axis]}, one for each state"
        if (found := self._require(role, fits, lines)) is None:
            return None
        remedy = "Keep fewer inputs and outputs."
        what, most = f"entries in {role.upper()}", limits.MAX_DENSE_STATES**2
        limits.check_limit(math.prod(found.shape), most, what, remedy)
        if found.ndim == 2 and found.shape[axis] == states:
            return found
        return found.reshape(((states, -1), (-1, states))[axis])

    def _channels(
        self, states: int, output: str, default: Stored | None = None
    ) -> tuple[Stored, Stored]:
        B = self._channel("b", states, 0)
        if B is None:
            raise InputError(
                "It has no input matrix B. Add B, with a row for each state and a "
                "column for each input."
            )
        C = B.T if self._collocated else self._channel(output, states, 1)
        if (C := default if C is None else C) is None:
            raise InputError(
                "It has no output matrix C. Add C to the file or, for C = Bᵀ, give "
                "--collocated (collocated=True in Python)."
            )
        return B, C

    def _feedthrough(self, B: Stored, C: Stored) -> Stored | None:
        outputs, inputs = counts = (C.shape[0], B.shape[1])

        def fits(shape: _Shape) -> bool:
            return shape == counts or shape == (outputs * inputs,) and 1 in counts

        return self._require(
            "d", fits, f"the size {outputs}×{inputs}, outputs by inputs"
        )

    def _warn(self, message: str) -> None:
        warn(message)
        self.notes.append(message)

    def _warn_of_triangles(self, names: list[str]) -> None:
        self._warn(
            f"Only one triangle is filled in {listing(names)}, and it is used as it "
            "stands. If a symmetric matrix was exported by half, as ANSYS and Abaqus "
            "do, the plant is wrong: save X + Xᵀ − diag(X) instead, or write symmetric "
            "for general in the first line of a Matrix Market file."
        )
