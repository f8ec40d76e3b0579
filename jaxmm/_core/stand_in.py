"""Dense matrices without E that have the transfer function of any system."""

import numpy as np
import scipy.sparse

from .._numerics.linalg import solve
from .._numerics.sparse_lu import is_singular, solve_equilibrated
from . import limits
from .arrays import is_traced, namespace
from .blocks import added
from .descriptor import proper_pencil, without_algebraic_states
from .errors import InputError, ReductionError, quiet, warn
from .intermediate import Intermediate
from .matrices import Realization
from .pencil import pencil_of

# The relative H2 errors that a projection aims at, that earn it a warning, and that
# make it useless.
_AIM, _ROUGH, _USELESS = 1e-8, 1e-4, 0.1
# What the algebraic states leave of D is rounding if it is below this share of D.
_CANCELLED = 1e-10


def has_algebraic_states(system: Realization) -> bool:
    """Whether E is known to be singular."""
    E = system.E
    return E is not None and not is_traced(E) and len(system.B) > 0 and is_singular(E)


def folded(system: Realization) -> Realization:
    """A dense system in its own states, with E folded into A and B."""
    if system.E is None:
        return system
    if has_algebraic_states(system):
        raise InputError(
            "E is singular, so some states obey algebraic equations. Use the model "
            "from jaxmm.reduce, which has none."
        )
    divide = solve if is_traced(system) else solve_equilibrated
    joint = namespace(system).hstack([system.A, system.B])
    solved, order = divide(system.E, joint), len(system.B)
    return system._replace(A=solved[:, :order], B=solved[:, order:], E=None)


@quiet
def stand_in(system: Realization) -> Realization:
    """`folded` where that applies. Otherwise the states are new: the rest after the
    algebraic ones are taken out, or a rational Krylov projection of sparse matrices."""
    if scipy.sparse.issparse(system.A):
        if is_traced(system):
            raise InputError(
                "The matrices of a sparse system cannot be traced. Make this call "
                "outside jit, vmap and grad, or on the model from jaxmm.reduce."
            )
        found = _projection(system)
    elif is_traced(system) or not has_algebraic_states(system):
        return folded(system)
    else:
        found = without_algebraic_states(system)
    return found._replace(D=found.D * (abs(found.D) > _CANCELLED * np.abs(system.D)))


def _projection(system: Realization) -> Realization:
    singular = has_algebraic_states(system)
    pencil = proper_pencil(system) if singular else pencil_of(system)
    stable, unstable, error, *_ = Intermediate(pencil, pencil.solver()).refined(_AIM)
    found = Realization(
        *added((*stable, pencil.D), (*unstable, 0 * pencil.D)), system.dt
    )
    if error <= _ROUGH:
        return found
    if len(system.B) <= limits.MOST_MADE_DENSE:
        E = None if system.E is None else system.E.toarray()
        return stand_in(system._replace(A=system.A.toarray(), E=E))
    cause = (
        f"A projection of this sparse system is still about {error:.1g} off in the H2 "
        "norm: it has too many sharp resonances, or its terms cancel to rounding. "
        "Compare frequency responses in the band that you need."
    )
    if error > _USELESS:
        raise ReductionError(cause)
    warn(cause)
    return found
