"""The exact moments of a function of s, as its divided differences.

With F = W − D = C (s − A)⁻¹ B, and k nodes that may coincide,

    C (x₁ − A)⁻¹ ⋯ (xₖ − A)⁻¹ B = (−1)ᵏ⁻¹ F[x₁, …, xₖ].

Each entry of CΠ, ΥB and ΥΠ is such a product. Its derivative by a node is minus the
product with that node once more, so the host supplies derivatives of every order.
"""

import functools
import threading
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import AnyArray, is_traced, namespace
from .._core.cache import kept
from .._core.errors import InputError, warn
from .._core.generators import Side
from .._core.moments import Moments, realize
from .._core.points import Points, sides
from .._core.statespace import StateSpace
from .._numerics.callback import call_host
from .._numerics.divided_differences import DividedDifferences
from .._plants.frequency_response import FrequencyResponse, function_of
from .._plants.functions import TransferFunction
from .._references.reference import DelaySearch
from .bound import BoundMethod, MomentFunction
from .fitted import OfSamples

# For each product, the indices of its nodes.
_Products = tuple[tuple[int, ...], ...]

# D is sought at these multiples of the band's top on the real axis, where a delay fades
# too. The function has settled once it moves by less than `_SETTLED` times its peak.
_FAR, _SETTLED = 1.0137 * 10.0 ** np.arange(1, 28), 1e-13
# Two values that should be equal may differ by this share, for errors in the function.
_AGREE = 1e-6
# Above this condition number, ΥΠ is singular to working precision.
_SINGULAR = 1e15


def of_response(plant: FrequencyResponse, delay: DelaySearch | None) -> BoundMethod:
    """The method for frequency samples, or for the function that they were taken of."""
    return (_OfFunction if function_of(plant) else OfSamples)(plant, delay)


class _Host:
    """A function that gives NaN where it fails, and that one thread calls at a time."""

    def __init__(self, plant: FrequencyResponse) -> None:
        self.function = cast(TransferFunction, function_of(plant))
        self.shape, self._lock = plant.values.shape[1:], threading.Lock()
        self._scale = 1.0 if plant.dt else float(plant.frequencies[1])

    def evaluate(self, s: complex) -> np.ndarray:
        """W(s) by the upper half plane alone, as the system is real. It may raise."""
        with self._lock:
            given = self.function(complex(s.real, abs(s.imag)))
        value = np.asarray(given, complex).reshape(self.shape)
        if not s.imag and np.abs(np.imag(value)).max() > _AGREE * np.abs(value).max():
            raise ValueError("its value is complex, as on a branch cut")
        return value.conj() if s.imag < 0 else value

    def value(self, s: complex) -> np.ndarray:
        try:
            return self.evaluate(s)
        # It is the user's code, and may be called by a program, which cannot raise.
        except Exception:
            return np.full(self.shape, np.nan, complex)

    def products(self, products: _Products, nodes: np.ndarray) -> np.ndarray:
        """(−1)ᵏ⁻¹ W[x₁, …, xₖ] for each product."""
        if not np.isfinite(nodes).all():
            return np.full((len(products), *self.shape), np.nan, complex)
        differences, x = DividedDifferences(self.value, self._scale), nodes.tolist()
        return np.array(
            [-((-1) ** len(p)) * differences(*(x[k] for k in p)) for p in products]
        )

    def checked_products(self, products: _Products, nodes: np.ndarray) -> np.ndarray:
        """`products`, or an error that names the point at which they fail."""
        with jax.ensure_compile_time_eval():  # the function may be written in JAX
            found = self.products(products, nodes)
            failed = np.flatnonzero(~np.isfinite(found).all(axis=(1, 2)))
            if not len(failed):
                return found
            product = min((products[k] for k in failed), key=len)
            point = complex(nodes[product[-1]])
            if len(product) > 1:
                raise InputError(
                    f"The function has no derivative at the point {point:.6g}, which a "
                    "repeated or shared point needs: it is not analytic there. Move "
                    "that point, or give distinct points on the two sides."
                )
            try:
                self.evaluate(point)
            except Exception as error:
                raise _undefined(point, f"{type(error).__name__}: {error}") from error
            raise _undefined(point, "its value is NaN or infinite, as at a pole")


def _undefined(point: complex, reason: str) -> InputError:
    return InputError(
        f"The function is not defined at the point {point:.6g} ({reason}). Move that "
        "point, or give method=jaxmm.Fit() for the moments of a fit to its samples."
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _traced_products(
    host: _Host, products: _Products, nodes: Complex[Array, " nodes"]
) -> Complex[Array, "products outputs inputs"]:
    def on_host(parts: np.ndarray) -> np.ndarray:
        found = host.products(products, parts[0] + 1j * parts[1])
        return np.stack([np.real(found), np.imag(found)])

    like = np.zeros((2, len(products), *host.shape))
    return jax.lax.complex(
        *call_host(on_host, like, jnp.stack([nodes.real, nodes.imag]))
    )


@_traced_products.defjvp
def _products_jvp(
    host: _Host, products: _Products, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    owners, moved = np.array([(k, x) for k, p in enumerate(products) for x in p]).T
    longer = tuple((*p, x) for p in products for x in p)
    found = _traced_products(host, products + longer, *primals)
    value, slopes = found[: len(products)], -found[len(products) :]
    changes = slopes * tangents[0][moved, None, None]
    return value, jax.ops.segment_sum(changes, owners, len(products))


def _chains(side: Side, first: int) -> tuple[list[tuple[int, ...]], AnyArray]:
    """The nodes of each entry's Krylov vector, from `first` on, and its direction."""
    chains: list[tuple[int, ...]] = []
    for entry, parent in enumerate(side.pattern.parents):
        chains.append((*(chains[parent] if parent >= 0 else ()), first + entry))
    return chains, side.directions[np.array([chain[0] - first for chain in chains])]


class _FunctionMoments(eqx.Module):
    """The moments at one set of points, which may be traced."""

    D: Float[np.ndarray, "outputs inputs"]
    host: _Host = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def __call__(self, points: Points) -> Moments:
        outputs, inputs = self.host.shape
        both = sides(points, inputs, outputs)
        direct, swapped = both if is_traced(both) else jax.tree.map(np.asarray, both)
        xp, count = namespace(both), len(direct.values)
        nodes = xp.concatenate([direct.values, direct.values.conj(), swapped.values])
        (columns, d), (rows, e) = _chains(direct, 0), _chains(swapped, 2 * count)
        mirrored = _chains(direct, count)[0]
        crossed = [row + column for row in rows for column in columns + mirrored]
        products = (*columns, *rows, *crossed)
        if is_traced(both):
            found = _traced_products(self.host, products, nodes)
        else:
            found = self.host.checked_products(products, nodes)
        found -= np.array([len(p) == 1 for p in products])[:, None, None] * self.D
        of_columns, of_rows, of_both = xp.split(found, [count, count + len(rows)])
        of_both = of_both.reshape(len(rows), 2, count, outputs, inputs)
        # Υ's complex rows times Π's complex columns, and times their conjugates.
        plain, conjugate = xp.einsum(
            "ip,icjpm,cjm->cij", e, of_both, xp.stack([d, d.conj()])
        )
        parts = xp.stack([(plain + conjugate) / 2, (plain - conjugate) / 2j], axis=-1)
        two_sided = parts.reshape(len(rows), -1)[:, direct.pattern.slots]
        return Moments(
            direct.pattern.real_columns(xp.einsum("jpm,jm->pj", of_columns, d)),
            swapped.pattern.real_columns(xp.einsum("ipm,ip->mi", of_rows, e)).T,
            swapped.pattern.real_columns(two_sided.T).T,
            *points.generators(inputs, outputs),
            self.D,
            self.dt,
        )


class _OfFunction(OfSamples):
    """Models are judged on the samples, and moments come from the function itself."""

    def moments(self, points: Points) -> Moments:
        return (self._exact() or super().moments)(points)

    def interpolate(self, points: Points, compiled: bool = True) -> StateSpace:
        if (exact := self._exact()) is None:
            return super().interpolate(points, compiled)
        model = realize(moments := exact(points))
        if not is_traced(moments) and _condition(moments) > _SINGULAR:
            warn(
                "The function's values fix fewer states than these points ask for, so "
                "rounding decides the others. Use fewer points, or move them apart."
            )
        return model

    def scored_model(self, points: Points) -> StateSpace:
        exact = self._exact()
        return realize(exact(points)) if exact else super().scored_model(points)

    def moment_function(
        self, like: Points, rehearsal: bool = False
    ) -> MomentFunction | None:
        return self._exact()

    def _exact(self) -> _FunctionMoments | None:
        """None for a function that does not hold off its samples."""
        plant = self._plant
        host = kept(plant, "function", lambda: _Host(plant))
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
            if fault := _fault(host, plant):
                warn(f"The function {fault}, so moments come from its samples instead.")
                return None
            D = kept(plant, "feedthrough", lambda: _feedthrough(host, plant))
        return _FunctionMoments(D, host, plant.dt)


def _condition(moments: Moments) -> float:
    """That of ΥΠ, once its columns and rows are scaled."""
    matrix = np.array(moments.two_sided)
    for axis in (0, 1):
        matrix /= np.linalg.norm(matrix, axis=axis, keepdims=True)
    return float(np.linalg.cond(matrix))


def _fault(host: _Host, plant: FrequencyResponse) -> str:
    """Why the function cannot stand for the plant off its samples, if it cannot."""
    sizes = np.abs(plant.values).max(axis=(1, 2))[1:-1]
    # A sample of middling size is near neither a pole nor a zero.
    k = 1 + np.argsort(sizes)[len(sizes) // 2]
    s = 1j * plant.frequencies[k]
    point = complex(s if plant.dt is None else np.exp(s * plant.dt))
    if not np.abs(host.value(point) - plant.values[k]).max() <= _AGREE * sizes.max():
        return "has changed since it was sampled"
    slope = kept(plant, "slope", lambda: host.products(((0, 0),), np.array([point])))
    return "" if np.isfinite(slope).all() else "is not analytic off the frequency axis"


def _feedthrough(host: _Host, plant: FrequencyResponse) -> np.ndarray:
    """The function's limit at infinity, or zero where it has none."""
    level, last = _SETTLED * np.abs(plant.values).max(), np.nan
    settled = np.zeros(host.shape, bool)
    for s in _FAR * (1.0 if plant.dt else plant.frequencies[-1]):
        value = np.where(settled, last, np.real(host.value(complex(s))))
        settled, last = np.abs(value - last) <= level, value
        if settled.all():
            break
    return np.where(settled & (np.abs(last) > level), last, 0.0)
