"""The ways in which a transient fails to show a stable linear plant."""

from ..._core.errors import ReductionError

# The most by which the responses at two amplitudes may differ, as a share of them. The
# model is extrapolated from the two, so its own error is about the square of this.
LINEAR_WITHIN = 0.02
# The most of a record's H2 norm that may lie in its last quarter. What a shorter tail
# leaves out is added to the reported error instead.
DECAYED_WITHIN = 0.1


def no_decay_error(symptom: str) -> ReductionError:
    """The error for a response that does not decay."""
    return ReductionError(
        f"The response does not decay: it {symptom}. An experiment needs a stable "
        "plant with no integrator or undamped mode. Stabilize the plant, start a "
        "Simulator nearer a stable equilibrium (x0, u0), or reduce a StateSpace with "
        "no method, which keeps such poles exactly."
    )


def unfinished_error(duration: float) -> ReductionError:
    """The error for a record of given length that ends too soon."""
    return ReductionError(
        f"The response does not decay within {duration:.6g} s. Give a longer "
        "impulse_time, or leave it out; if the plant is unstable or has an "
        "integrator, stabilize it first."
    )


def nonlinear_error(mismatch: float) -> ReductionError:
    """The error for responses that do not scale with the input."""
    return ReductionError(
        "The response is not linear at the amplitude used: per unit of input, two "
        f"steps of different size give outputs {mismatch:.0%} apart. Give the "
        "Simulator a smaller amplitude=, or a larger one if the response is lost in "
        "rounding beside the operating point. At a kink or a dead zone no linear model "
        "exists: move x0 and u0."
    )


def rough_error(time: float) -> ReductionError:
    """The error for a response that no sampling interval resolves."""
    return ReductionError(
        f"The response jumps at t = {time:.6g} s, which that of a linear, time-"
        "invariant plant cannot do. Remove the switch from the simulator, or give dt= "
        "to sample across it."
    )
