"""Weights from the coherence, variance or standard deviation that a file carries."""

import numpy as np

from ..._core.errors import InputError

# Each measure as `form` spells it, and the words that name a column of it.
MEASURES = {
    "coherence": r"coh|coher\w*|koh[aä]e?renz",
    "variance": r"var|variance|varianz",
    "std": r"std|stde?v|stddev|sd|sigma|σ|deviation|uncertainty|err|error|stderr",
    "weight": r"weights?",
}
# A coherence of 1 comes from rounding or from a single average. Taken at its word, it
# would give that sample all the weight.
_MOST_COHERENT = 0.999


def weights_from(
    measure: str, given: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, str]:
    """1 / variance for each of the values, and a note that says so.

    At a coherence γ², the variance of a measured response W is proportional to
    |W|² (1 − γ²) / γ².
    """
    if measure == "coherence":  # which is 0 / 0 where nothing was excited
        given = np.where(np.isnan(given), 0.0, given)
    if not np.isfinite(given).all() or given.min() < 0:
        raise InputError(
            f"Its {measure} is negative or missing at some samples. Mend those, or "
            f"leave {measure} out of form."
        )
    if measure == "weight":
        return given, "Each sample's squared error is multiplied by its weight."
    if measure == "coherence":
        if given.max() > 1.01:
            raise InputError(
                f"Its coherence reaches {given.max():.3g}. Give it from 0 to 1."
            )
        share = np.minimum(given, _MOST_COHERENT)
        noise = np.abs(values) ** 2 * (1 - share)
        return share / np.where(noise > 0, noise, np.inf), (
            "Each sample is weighted by 1 / variance, which its coherence γ² gives as "
            "γ² / ((1 − γ²) |W|²)."
        )
    if not given.all():
        raise InputError(
            f"Its {measure} is zero at some samples, which would take all the weight. "
            f"Give those a small positive one, or leave {measure} out of form."
        )
    variance = given**2 if measure == "std" else given
    return 1 / variance, "Each sample is weighted by 1 / variance."


def offer(measure: str, label: str) -> str:
    """The note on a measure that the file holds, and that was not asked for."""
    return (
        f"To weight the samples by {label}, give form='{measure}' or --form {measure}."
    )
