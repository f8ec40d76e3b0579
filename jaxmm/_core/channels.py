"""The sizes of channels whose inputs and outputs may each have a unit of their own."""

from .arrays import ArrayT, namespace


def channel_sizes(sizes: ArrayT) -> ArrayT:
    """A size for each channel that follows the units of its output and its input."""
    xp, rows = namespace(sizes), sizes.max(axis=1, keepdims=True)
    rows = xp.where(rows > 0, rows, rows.max() + (rows.max() == 0))
    columns = (sizes / rows).max(axis=0)
    return rows * xp.where(columns > 0, columns, 1.0)
