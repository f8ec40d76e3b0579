"""Evidence on which of two signals drives the other."""

import re

import numpy as np

from .table import Column

# What a word in a name says for the signal being an input. The first that fits counts,
# so "heater temperature" is measured and "speed setpoint" is set.
_WORDS = (
    (r"set|setpoint|sp|sollwert|ref|reference|cmd|command|demand|target", 0.5),
    (
        r"temp\w*|t\d|pos|position|displacement|speed|rpm|vel|velocity|acc|accel\w*"
        r"|level|angle|pressure|pv|meas\w*|sensor|weg|drehzahl|°[cf]",
        -0.5,
    ),
    (
        r"heat|heater\d?|heating|heizung|q\d|pwm|duty|valve|ventil|throttle|pump|fan"
        r"|relay|switch|drive|actuator|control|mv|op|prbs",
        0.5,
    ),
    # These are as often measured as set.
    (r"force|kraft|torque|voltage|spannung|power|leistung", 0.25),
)
# The values by which loggers mark a failed reading.
_SENTINELS = 999, 999.9, 999.25, 999.99, 9999, 99999, 32767, 32768
# More samples and lags would see slower plants, and take longer to load.
_SAMPLES, _LAGS = 5000, 10
# The least fall in the logarithm of the prediction error's variance that shows a lead.
# Noise on a measured input gives smaller falls in the wrong direction.
_CLEAR_LEAD = 0.5
# The share of an excitation's variance that its own past cannot predict. A smoother
# signal may lead by being a derivative of the input, and so gets only a small vote.
_RANDOM, _SMALL_VOTE = 0.15, 0.2


def input_likeness(column: Column) -> float:
    """From -0.5 for the name of a measurement to 0.5 for that of an actuator."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", f"{column.name} {column.unit}")
    words = re.findall(r"°?[^\W_]+", re.sub(r"\bmV\b", "", text).casefold())
    fitting = (x for p, x in _WORDS if any(re.fullmatch(p, word) for word in words))
    return next(fitting, 0.0)


def votes(first: Column, second: Column) -> dict[str, float]:
    """Each kind of evidence, from -1 to 1, for `first` being the input of `second`."""
    found = {"the names": input_likeness(first) - input_likeness(second)}
    if first.values.ndim == 1 and first.values.shape == second.values.shape:
        a, b = _cleaned(first.values), _cleaned(second.values)
        found["which moves in steps"] = float(_is_stepped(a)) - float(_is_stepped(b))
        forward, backward = _lead(a, b), _lead(b, a)
        clear = max(forward, backward) > max(_CLEAR_LEAD, 5 * min(forward, backward))
        weight = 1.0 if _is_random(a if forward > backward else b) else _SMALL_VOTE
        found["which moves first"] = float(np.sign(forward - backward)) * clear * weight
    return found


def leads(first: Column, second: Column) -> bool:
    """Whether the past of `first` tells anything about `second`."""
    plain = first.values.ndim == second.values.ndim == 1
    return plain and _lead(_cleaned(first.values), _cleaned(second.values)) > 0


def _cleaned(values: np.ndarray) -> np.ndarray:
    """The signal scaled to at most 1, with NaN for sentinels and wild values."""
    valid = np.isfinite(values) & ~np.isin(np.abs(values), _SENTINELS)
    if not valid.any():
        return np.full(len(values), np.nan)
    low, middle, high = np.quantile(values[valid], [0.05, 0.5, 0.95])
    centred = np.where(valid, values - middle, np.nan)
    if high > low:
        centred[np.abs(centred) > 20 * (high - low)] = np.nan
    return centred / (np.nanmax(np.abs(centred)) or 1.0)


def _is_stepped(values: np.ndarray) -> bool:
    """Whether a signal holds a few levels, and not just for want of resolution."""
    values = values[np.isfinite(values)]
    levels = np.unique(values)
    if len(levels) <= 3:
        return len(values) > 8
    jumps = np.abs(np.diff(values))
    jump = np.median(jumps[jumps > 0])
    large = jump > max(0.1 * np.ptp(levels), 1.5 * np.diff(levels).min())
    moved = jumps > 0
    # The response to a pulse is still too, but moves for several samples on end.
    held = 4 * np.count_nonzero(moved[1:] & moved[:-1]) < moved.sum()
    return bool(large and held and moved.mean() <= 0.1)


def _is_random(values: np.ndarray) -> bool:
    """Whether a signal is busy throughout, and hard to predict, as noise is."""
    target, past = _windows(values)
    if not len(target) or np.median(np.abs(target)) < 0.2 * target.std():
        return False
    return _error(target, past) > _RANDOM * float(target @ target)


def _windows(*signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples of the first signal, and the past of every signal before each."""
    lags = min(_LAGS, len(signals[0]) // 12)
    columns = np.column_stack([signal[:_SAMPLES] for signal in signals])
    windows = np.lib.stride_tricks.sliding_window_view(columns, lags + 1, axis=0)
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    if lags < 2 or len(windows) < 8 * lags:
        return np.zeros(0), np.zeros((0, 0))
    windows = windows - windows.mean(axis=0)
    return windows[:, 0, -1], windows[:, :, :-1].reshape(len(windows), -1)


def _error(target: np.ndarray, past: np.ndarray) -> float:
    """The sum of squares that a linear prediction leaves."""
    residual = target - past @ np.linalg.lstsq(past, target)[0]
    # The floor keeps rounding from counting, where a signal predicts itself exactly.
    return float(residual @ residual + 1e-6 * (target @ target) + 1e-30)


def _lead(cause: np.ndarray, effect: np.ndarray) -> float:
    """Granger's measure of causality, or 0 where it may be chance.

    It is log(σ₀² / σ₁²), for the errors of predicting `effect` from its own past, and
    from the past of both signals.
    """
    target, past = _windows(effect, cause)
    if not len(target):
        return 0.0
    lags = past.shape[1] // 2
    measure = float(np.log(_error(target, past[:, :lags]) / _error(target, past)))
    # By chance, samples × measure is chi-squared with `lags` degrees of freedom.
    return measure if len(target) * measure > 3 * lags + 15 else 0.0
