"""Sizes past which a request is refused before anything is allocated."""

from .errors import InputError

# A sparse plant of up to this many states is stored dense: faster, and traceable.
DENSE_UP_TO = 600
# The most states that are made dense where a projection fails, in about a minute.
MOST_MADE_DENSE = 2000

# Each is far above ordinary use, and keeps one array within some gigabytes.
MAX_DENSE_STATES = 10_000
MAX_SPARSE_STATES = 5_000_000
MAX_CHANNELS = 1_000
MAX_ORDER = 400
MAX_SAMPLES = 100_000_000
# Of frequency samples: inputs or outputs; samples times channels; and order times the
# sum of inputs and outputs, whose cube is the cost of a step of their fit.
MAX_PORTS, MAX_VALUES, MAX_FIT = 64, 50_000_000, 8192
MAX_FILE_BYTES = 8 * 2**30


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse `count` of `what` (a plural noun) if it is more than `limit`."""
    if count > limit:
        raise InputError(f"{count:,} {what} are over the limit of {limit:,}. {remedy}")


def check_sparse_states(count: int) -> None:
    """Refuse a sparse matrix of more rows or columns than a plant may have states."""
    check_limit(count, MAX_SPARSE_STATES, "states", "Use a coarser mesh.")


def check_response(ports: int, values: int) -> None:
    """Refuse frequency samples of too many ports, or too many values in all."""
    check_limit(ports, MAX_PORTS, "ports", "Choose some.")
    check_limit(values, MAX_VALUES, "values", "Keep fewer samples.")
