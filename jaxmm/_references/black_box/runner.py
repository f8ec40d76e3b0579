"""One run of a black box, with a message that names the run if it goes wrong."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

import numpy as np
from jaxtyping import Float

from ..._core import limits
from ..._core.errors import InputError, ReductionError
from ..._plants.black_box import BlackBox
from ..._plants.fmu import Fmu

# The seconds after which a run is announced. A quick simulator thus prints nothing.
_SLOW = 1.0


class FailedRun(ReductionError):
    """A run raised an exception or gave NaN, perhaps because of its input."""


class Runner:
    """Runs a black box. `on_run` is called after each run."""

    def __init__(self, box: BlackBox, on_run: Callable[[], None] | None = None) -> None:
        self.box, self._on_run = box, on_run
        self._outputs = box.output_names and len(box.output_names)
        self._spent = 0.0

    def __call__(
        self, moves: Float[np.ndarray, "samples inputs"], purpose: str
    ) -> Float[np.ndarray, "samples outputs"]:
        """The outputs for the inputs u0 + `moves`, which `purpose` puts in words."""
        box = self.box
        box.runs += 1
        title = f"Run {box.runs} of the black box ({purpose}, {len(moves):,} samples)"
        notice = threading.Timer(max(_SLOW - self._spent, 0.0), _announce, [title])
        notice.daemon, started = True, time.perf_counter()
        if box.progress:
            notice.start()
        try:
            outcome = _outcome(box, box.u0 + moves)
        finally:
            notice.cancel()
        self._spent += time.perf_counter() - started
        if not outcome.done():
            fate = "stopped" if isinstance(box.run, Fmu) else "abandoned"
            raise ReductionError(
                f"{title} did not end within the timeout of {box.timeout:g} s, and is "
                f"{fate}. Give a longer timeout, or a longer dt for fewer samples."
            )
        if (error := outcome.exception()) is not None:
            raise FailedRun(
                f"{title} raised {type(error).__name__}: {_cause(error)}. It gets u of "
                f"shape {moves.shape}; mend it for that input, or give another u0 or "
                "amplitude."
            ) from error
        if self._on_run is not None:
            self._on_run()
        return self._checked(outcome.result(), len(moves), title)

    def _checked(self, value: object, samples: int, title: str) -> np.ndarray:
        y = _as_samples(value, samples, title)
        if self._outputs not in (None, y.shape[1]):
            raise InputError(
                f"{title} returned {y.shape[1]} outputs, where output_names or earlier "
                f"runs have {self._outputs}. Return the same outputs from every run."
            )
        self._outputs = y.shape[1]
        if not np.isfinite(y).all():
            sample, output = np.argwhere(~np.isfinite(y))[0]
            raise FailedRun(
                f"{title} returned NaN or infinity, first in output {output + 1} at "
                f"{sample * self.box.dt:g} s. Check that the plant and its solver are "
                "stable there, or give another u0 or amplitude."
            )
        return y


def _announce(title: str) -> None:
    print(f"jaxmm: {title}", file=sys.stderr, flush=True)


def _outcome(box: BlackBox, u: np.ndarray) -> Future[object]:
    """What `run` returns or raises. The future is not done if the run timed out."""
    outcome: Future[object] = Future()
    call = box.run

    def work() -> None:
        try:
            outcome.set_result(call(u))
        except (Exception, SystemExit) as error:  # the user's code may raise anything
            outcome.set_exception(error)

    if isinstance(call, Fmu):  # It runs in a process of its own, which can be ended.
        try:
            outcome.set_result(call(u, box.timeout))
        except TimeoutError:
            pass
        except Exception as error:  # FMPy raises the base class
            outcome.set_exception(error)
        box.notes = tuple(dict.fromkeys(box.notes + call.notes))
    elif box.timeout is None:
        work()
    else:  # as a daemon, so that a hung run does not keep Python from exiting
        threading.Thread(target=work, daemon=True).start()
        wait([outcome], box.timeout)
    return outcome


def _cause(error: BaseException) -> str:
    """An exception's message, with the last line that a failed program printed."""
    said = getattr(error, "stderr", None) or ""
    said = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
    return " ".join([str(error), *said.strip().splitlines()[-1:]]).strip().rstrip(".")


def _as_samples(value: object, samples: int, title: str) -> np.ndarray:
    """What a run returned, as an array with a row for each sample."""
    remedy = (
        f"Return the outputs alone, as real numbers of shape ({samples}, outputs) or "
        f"({samples},): a row for each row of u."
    )
    try:
        y = np.asarray(value)
    except (ValueError, TypeError):
        y = np.array(None)
    if y.dtype.kind not in "biuf":
        kind = "complex numbers" if y.dtype.kind == "c" else f"a {type(value).__name__}"
        raise InputError(
            f"{title} returned {'None' if value is None else kind}. {remedy}"
        )
    if y.ndim not in (1, 2) or len(y) != samples or not y.size:
        if y.ndim == 2 and y.shape[1] == samples:
            remedy += " Transpose it."
        raise InputError(f"{title} returned the shape {y.shape}. {remedy}")
    y = np.array(y, float).reshape(samples, -1)  # a copy: `run` may reuse its buffer
    limits.check_limit(y.shape[1], limits.MAX_CHANNELS, "outputs", "Return fewer.")
    return y
