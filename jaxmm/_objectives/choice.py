"""From what a user gives as `objective` to a `BoundObjective`."""

import inspect

from .._core.checks import is_overridden
from .._core.errors import InputError
from .._references.reference import Reference
from .h2 import H2, h2_error
from .loss import Loss, OwnLoss
from .objective import BoundObjective
from .peak import Peak
from .weighting import is_weighted

Objective = H2 | Peak | Loss


def as_objective(objective: Objective | None) -> Objective:
    """A checked objective; `H2()` by default."""
    if objective is None or objective is h2_error:
        return H2()
    if isinstance(objective, type) or not _takes_two(objective):
        raise InputError(
            f"objective is {objective!r}. Give jaxmm.H2(...), jaxmm.Peak(...), or a "
            "function of (plant, model) that returns a number."
        )
    return objective


def is_loss(objective: Objective) -> bool:
    """Whether the user's own code gives the error, as an overridden `__call__` does."""
    built_in = isinstance(objective, H2 | Peak)
    return not built_in or is_overridden(objective, "__call__")


def is_plain(objective: Objective) -> bool:
    """Whether this is the H2 error with no band and no weight."""
    return isinstance(objective, H2) and not (
        is_loss(objective) or is_weighted(objective)
    )


def norm_objective(objective: Objective) -> H2 | Peak:
    """The objective as a norm; for a loss, that whose optimum is its start."""
    return objective if isinstance(objective, H2 | Peak) else H2()


def bind_objective(objective: Objective, reference: Reference) -> BoundObjective:
    """A checked objective on one reference."""
    if is_loss(objective):
        return OwnLoss(objective, reference)
    return norm_objective(objective)._bind(reference)


def _takes_two(function: Loss) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # it does not say
        pass
    return True
