"""What Ctrl-C leaves of a fit to frequency samples: the best model so far."""

import dataclasses

from ..._core.errors import quiet
from ..assess import assess
from ..problem import Candidate, Problem
from ..result import Result


def attach_best_so_far(
    interrupt: KeyboardInterrupt,
    problem: Problem | None,
    order: int | None,
    tol: float | None,
) -> None:
    """Give the interrupt a `result`, which is None if there is no model yet."""
    result = problem and _best_so_far(problem, order, tol)
    vars(interrupt)["result"] = result
    if result is not None:
        interrupt.add_note(
            f"The best model so far has order {result.model.order} and an error of "
            f"{result.error:.3g}. It is this exception's `result`; at a prompt, that "
            "is sys.last_value.result."
        )


@quiet
def _best_so_far(
    problem: Problem, order: int | None, tol: float | None
) -> Result | None:
    """The model of least error, or the smallest that meets a tolerance. One that meets
    the constraints comes first; any other is not said to meet them."""
    if (so_far := problem.so_far) is None:
        return None
    note = "The search was interrupted, and this is its best model so far."
    models = so_far.complete
    if not (models and problem.constraints):
        models = models + so_far.unfinished()
        if problem.constraints:
            note += (
                " It is not yet passive, reciprocal or matched, as far as asked for."
            )
        request = dataclasses.replace(problem.request, passive=False)
        problem = dataclasses.replace(
            problem, request=request, constraints=(), match=None
        )
    candidates = [
        Candidate(model, problem.objective.error(model), notes=(note,), converged=False)
        for model in models
        if order in (None, model.order) and model.is_stable()
    ]
    if not candidates:
        return None
    best = min(candidates, key=lambda x: (max(x.error, tol or 0.0), x.model.order))
    return assess(problem, best, best.model.order)
