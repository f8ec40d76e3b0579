"""From a nonlinear plant to a small nonlinear model, with nothing to tune."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import is_staging, is_traced
from .._core.axis import Band, require_below_nyquist
from .._core.checks import as_count, as_real, channel_names, require_x64
from .._core.errors import InputError, ReductionError, warn
from .._core.statespace import StateSpace
from .._plants.black_box import BlackBox
from .._plants.nonlinear_io import is_io_system
from .._plants.plant import Plant, as_plant
from .._plants.record import Record
from .._plants.simulator import Simulator
from .._search.result import Progress, ProgressCounter, percent
from .._search.threads import one_blas_thread
from ._data import Data, recorded, validation
from ._drivers import BoxDriver, SimulatorDriver
from ._experiments import experiments
from ._model import Model
from ._result import Result
from ._search import Search, weight_count
from ._steady_state import settling

# A step of the descent costs the fifth power of the order.
_HIGHEST_ORDER = 16
# The units of a model: so many for each state and input, between the two limits.
_UNITS_EACH, _FEWEST_UNITS, _MOST_UNITS = 4, 3, 30
# The measured values that each weight needs.
_VALUES_PER_WEIGHT = 8
# The most entries of the Jacobian, which bounds the samples of a record that are used.
_MOST_ENTRIES = 2**23
# A nonlinear model must lower the error by this share, and by what chance may give: the
# second figure over the root of the number of held-out samples.
_WORTHWHILE, _CHANCE = 0.05, 1.5
# A linear model with this error leaves nothing but rounding.
_EXACT = 1e-6
# A model with a higher error than this gets a warning.
_POOR = 0.5

_IS_LINEAR = (
    "The plant is linear in this range, so this is the linear model. jaxmm.reduce has "
    "more to offer for such a plant."
)
_NONE_BETTER = (
    "No nonlinear model was clearly better on the held-out data, so this is the linear "
    "model. The plant may be linear, or the noise or the order may be the limit."
)
_REFITTED = (
    "The errors are those of a simulation on a quarter of the samples, by models "
    "fitted to the rest. The models returned are fitted to all."
)
_IS_POOR = (
    "The model is {} off, so it is of little use. The order may be too low, or the "
    "output mostly noise. Or the plant has a long dead time, or no unique steady "
    "state: it may be bistable, oscillating or chaotic."
)


def reduce(
    plant: Plant,
    order: int,
    *,
    input_range: tuple[ArrayLike, ArrayLike] | None = None,
    band: Band | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """A nonlinear model of a plant, from its inputs and outputs alone.

    It starts from the best linear model, adds bounded nonlinear terms to both of its
    equations, and descends on the simulation error from several starts. Held-out data
    choose among them, and return the linear model, with a note, if none is clearly
    better. A `Record` or a discrete `BlackBox` gives a model in discrete time.

    Args:
        plant: A `Simulator` or a `BlackBox`, which is driven by sums of sines and by
            staircases; or a `Record` with even time steps. `input_range` takes the
            place of a plant's `amplitude`, which is for linear models.
        order: The number of states of the model.
        input_range: For a plant that is driven, (low, high): the levels between which
            the inputs stay. Each is one number, or one for each input.
        band: For such a plant, (low, high): the frequencies of the inputs, in rad/s.
        seed: The same seed gives the same model.
        progress: Called with the work done so far and a guess at the total.

    Raises:
        InputError: If the request is malformed, or a record has too few samples.
        ReductionError: If the plant diverges in the range, or has no unique steady
            state there: if it is bistable, oscillates or is chaotic.
    """
    require_x64()
    if is_io_system(plant):
        plant = as_plant(plant)
    if not isinstance(plant, Simulator | BlackBox | Record):
        raise InputError(
            f"nonlinear.reduce cannot take a {type(plant).__name__}. Give a Simulator, "
            "a Record, or a function of input samples as BlackBox(function, dt). A "
            "linear plant goes to jaxmm.reduce."
        )
    order = as_count(order, "order")
    rng = np.random.default_rng(as_count(seed, "seed", least=0))
    if order > _HIGHEST_ORDER:
        raise InputError(
            f"order is {order}, and a nonlinear model has at most {_HIGHEST_ORDER} "
            "states. It needs fewer than a linear one: try 2 to 6."
        )
    if is_traced(plant, input_range, band) or is_staging():
        raise InputError(
            "nonlinear.reduce runs on the host. Call it outside jit, vmap and grad; "
            "the model that it returns works under them."
        )
    counter = _Counter(progress)
    data = _data_of(plant, order, input_range, band, rng, counter.count)
    result = _fitted(plant, data, order, rng, counter)
    counter.finish()
    return result


class _Counter(ProgressCounter):
    """Tells `progress` of each run and each step, toward an expected `total`."""

    total = 200

    def count(self) -> None:
        self.advance(max(self.total - self.done - 1, 1))

    def finish(self) -> None:
        self.done = max(self.total - 1, self.done)
        super().finish()


def _data_of(
    plant: Simulator | BlackBox | Record,
    order: int,
    input_range: object,
    band: object,
    rng: np.random.Generator,
    on_run: Callable[[], None],
) -> Data:
    if isinstance(plant, Record):
        if input_range is not None or band is not None:
            raise InputError(
                "input_range and band are for a plant that can be driven, and a "
                "Record's inputs are what they were. Leave both out."
            )
        sizes = order, plant.inputs, plant.outputs
        entries = plant.outputs * weight_count(*sizes, _wanted_units(*sizes[:2]))
        return recorded(plant, _MOST_ENTRIES // entries)
    if input_range is None or band is None:
        raise InputError(
            "A nonlinear model holds only for the inputs that it was made for. Give "
            "their levels as input_range=(low, high), and their frequencies in rad/s "
            "as band=(low, high)."
        )
    ends, band = _as_range(input_range, plant.inputs), _as_band(band)
    if isinstance(plant, Simulator):
        driver, discrete = SimulatorDriver(plant), False
    else:
        require_below_nyquist(band[1], plant.dt)
        driver, discrete = BoxDriver(plant, on_run), plant.discrete
    return experiments(driver, ends, band, discrete, channel_names(plant), rng)


def _as_range(input_range: object, inputs: int) -> np.ndarray:
    remedy = (
        "Give (low, high) with low below high; each is one number, or one for each "
        f"input, of which the plant has {inputs}."
    )
    try:
        low, high = (np.broadcast_to(x, inputs) for x in input_range)  # pyright: ignore[reportGeneralTypeIssues]
    except (TypeError, ValueError):
        raise InputError(f"input_range is {input_range!r}. {remedy}") from None
    ends = np.asarray(as_real([low, high], "input_range"))
    if not np.all(ends[0] < ends[1]):
        raise InputError(f"input_range is {input_range!r}. {remedy}")
    return ends


def _as_band(band: object) -> Band:
    ends = as_real(band, "band")
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(
            f"band is {band!r}. Give (low, high) in rad/s, with 0 ≤ low < high."
        )
    return float(ends[0]), float(ends[1])


def _wanted_units(order: int, inputs: int) -> int:
    return min(_UNITS_EACH * (order + inputs), _MOST_UNITS)


def _units_for(data: Data, order: int) -> int:
    """As many units as the order calls for and the data can determine."""
    u, y = data.u, data.y
    for name, signal in (("Input", u), ("Output", y)):
        if not (spans := np.nanmax(signal, axis=0) - np.nanmin(signal, axis=0)).all():
            raise InputError(
                f"{name} {spans.argmin() + 1} never changes, so there is nothing to "
                "fit. Leave it out, or give inputs that move it."
            )
    values = np.sum(~np.isnan(y)) - order * len(data.traces) * (data.y0 is None)
    sizes = order, u.shape[1], y.shape[1]
    for units in range(_wanted_units(*sizes[:2]), _FEWEST_UNITS - 1, -1):
        if _VALUES_PER_WEIGHT * weight_count(*sizes, units) <= values:
            return units
    weights = weight_count(*sizes, _FEWEST_UNITS)
    needed = len(y) + math.ceil((_VALUES_PER_WEIGHT * weights - values) / y.shape[1])
    raise InputError(
        f"{len(y):,} samples are too few for a nonlinear model of order {order}, which "
        f"has at least {weights} weights and needs {needed:,}. Record for longer, "
        "lower the order, or take a linear model from jaxmm.reduce."
    )


@one_blas_thread()
def _fitted(
    plant: object, data: Data, order: int, rng: np.random.Generator, counter: _Counter
) -> Result:
    search = Search(data, order, _units_for(data, order), counter.count)
    counter.total = counter.done + search.steps
    linear, notes, warnings = search.linear(), list(data.notes), []
    ranked = [linear]
    if data.is_linear or linear.error < _EXACT:
        notes.append(_IS_LINEAR)
    else:
        found = search.nonlinear(linear, rng)
        margin = max(_WORTHWHILE, _CHANCE / math.sqrt(data.held_out.sum()))
        if found[0].error < (1 - margin) * linear.error:
            ranked = found
        else:
            notes.append(_NONE_BETTER)
    best = ranked[0]
    model, linear_model = best.model, linear.model
    if isinstance(plant, Record):
        linear_model = search.refitted([linear])
        model = linear_model if best is linear else search.refitted(ranked)
        notes.append(_REFITTED)
    if (error := max(best.error, best.fitted_error)) > _POOR:
        warnings.append(_IS_POOR.format(percent(error)))
    warnings += _on_steady_states(model, data)
    for message in warnings:
        warn(message)
    in_samples = isinstance(plant, Record) and plant.dt is None
    return Result(
        model=model,
        error=error,
        linear=_as_state_space(linear_model),
        linear_error=max(linear.error, linear.fitted_error),
        validation=validation(data, best.outputs, in_samples),
        linear_validation=validation(data, linear.outputs, in_samples),
        held_out_inputs=data.u[data.held_out],
        notes=(*notes, *warnings),
    )


def _on_steady_states(model: Model, data: Data) -> list[str]:
    """A warning if the model itself fails the test that a driven plant must pass."""
    if not model.units:
        return []
    box = BlackBox(
        lambda u: model.simulate(u, data.step), data.step, u0=data.u0, progress=False
    )
    try:
        fault = settling(BoxDriver(box), data.input_range, 8 * data.step).fault
    except ReductionError:
        fault = "under a constant input its output runs far away"
    if fault is None:
        return []
    return [
        f"The model has no unique steady state: {fault}. Either the plant has none, or "
        "the data did not dwell at that input. Do not trust the model there."
    ]


def _as_state_space(linear: Model) -> StateSpace:
    M, n = np.asarray(linear.M), linear.order
    A, B, C, D = M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]
    levels = {"u0": linear.u0, "y0": linear.y0}
    return StateSpace(A, B, C, D, linear.dt, **levels, **channel_names(linear))
