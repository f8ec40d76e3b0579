"""The sets of a sweep, of which a process holds only those that it is scoring."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jax

import jaxmm

from .._core import limits
from .._core.checks import as_count
from .._core.errors import InputError
from .._core.points import as_batch
from .._methods.bound import BoundMethod
from .._search.sweep.random_sets import as_order, sampler_of

# Every process keeps an error and a status for each set, and sorts them: about 10 GB.
_MAX_SETS = 400_000_000


class Sets(NamedTuple):
    """Numbered sets of points."""

    total: int
    at: Callable[[range], "jaxmm.Points"]  # the sets with these numbers
    identity: tuple[object, ...]  # what tells them from others, for a fingerprint


def requested_sets(arguments: argparse.Namespace, method: BoundMethod) -> Sets:
    """The sets in --points, or those that --order and --sets ask to draw."""
    if arguments.points is None:
        return _drawn(arguments, method)
    points = jaxmm.load_points(arguments.points)
    if arguments.sets is not None or arguments.band is not None or arguments.guided:
        raise InputError(
            "--sets, --band and --guided draw random sets. Leave them out, or --points."
        )
    if arguments.order not in (None, points.order):
        raise InputError(
            f"The sets in {arguments.points} have order {points.order}. Leave --order "
            "out."
        )
    batch = as_batch(points)
    identity = tuple(jax.tree.leaves(batch))
    return Sets(len(batch.direct), lambda rows: batch[rows.start : rows.stop], identity)


def _drawn(arguments: argparse.Namespace, method: BoundMethod) -> Sets:
    if arguments.order is None or arguments.sets is None:
        raise InputError(
            "The sets are not given. Give --order and --sets to draw them, or "
            "--points to read them from a file."
        )
    order, seed = as_order(arguments.order), as_count(arguments.seed, "seed", least=0)
    count = as_count(arguments.sets, "The number of sets")
    limits.check_limit(count, _MAX_SETS, "sets", "Sweep in several parts.")
    sample = sampler_of(method, order, arguments.band, arguments.guided)
    identity = order, count, seed, *(arguments.band or ())
    return Sets(count, lambda rows: jaxmm.Points(*sample(seed, rows)), identity)  # pyright: ignore[reportArgumentType]
