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
        found["which moves first"] = float(np.sign(forward - backward)) * clear
    return found


def leads(first: Column, second: Column) -> bool:
    """Whether the past of `first` tells anything about `second`."""
    return _lead(_cleaned(first.values), _cleaned(second.values)) > 0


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
    return bool(large and np.mean(jumps > 0) <= 0.1)


def _lead(cause: np.ndarray, effect: np.ndarray) -> float:
    """Granger's measure of causality, or 0 where it may be chance.

    It is log(σ₀² / σ₁²), for the errors of predicting `effect` from its own past, and
    from the past of both signals.
    """
    lags = min(_LAGS, len(effect) // 12)
    if lags < 2:
        return 0.0
    pair = np.column_stack([effect[:_SAMPLES], cause[:_SAMPLES]])
    windows = np.lib.stride_tricks.sliding_window_view(pair, lags + 1, axis=0)
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    if len(windows) < 8 * lags:
        return 0.0
    windows = windows - windows.mean(axis=0)
    target, past = windows[:, 0, -1], windows[:, :, :-1].reshape(len(windows), -1)
    # The floor keeps rounding from counting, where a signal predicts itself exactly.
    floor = 1e-6 * (target @ target) + 1e-30
    alone, both = (
        np.sum((target - x @ np.linalg.lstsq(x, target)[0]) ** 2) + floor
        for x in (past[:, :lags], past)
    )
    measure = float(np.log(alone / both))
    # By chance, samples × measure is chi-squared with `lags` degrees of freedom.
    return measure if len(windows) * measure > 3 * lags + 15 else 0.0
