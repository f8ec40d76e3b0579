"""Seeded families of plants whose true errors are known, to test reported errors by.

A family is a function from a seed to an `Outcome`. `main` runs it and counts.
"""

import argparse
import collections
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

import jaxmm

RIGHT, NOTED, SILENT, REFUSED = VERDICTS = (
    "right",
    "off by more than twice, with a note",
    "off by more than twice, with no note",
    "refused",
)


class Outcome(NamedTuple):
    """The error that `reduce` reported for one plant, and the true one.

    Attributes:
        notes: Those of the result that warn of its error.
        floor: Errors that differ by less than this count as equal.
    """

    reported: float
    true: float
    notes: tuple[str, ...] = ()
    floor: float = 1e-4

    @property
    def understated(self) -> bool:
        """Whether the true error is more than twice the reported one."""
        return not self.true <= 2 * self.reported + self.floor

    @property
    def verdict(self) -> str:
        """One of `VERDICTS`. An error that is far too high is off as well."""
        if not self.understated and self.reported <= 2 * self.true + self.floor:
            return RIGHT
        return NOTED if self.notes else SILENT


def main(
    trial: Callable[[int], Outcome],
    describe: Callable[[int], str],
    arguments: Sequence[str] | None = None,
) -> int:
    """Run the seeds that the command line asks for, and print the counts.

    Each seed that is not right gets a line, with what `describe` says of its plant. The
    status is 1 if any is off with no note.
    """
    parser = argparse.ArgumentParser(description="Compare reported and true errors.")
    parser.add_argument("--count", type=int, default=100, help="the number of seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxmm.ModelWarning)
    counts, understated = collections.Counter(), collections.Counter()
    for seed in range(options.first, options.first + options.count):
        try:
            outcome = trial(seed)
        except jaxmm.ReductionError as error:
            verdict, detail = REFUSED, f"{error!s:.60}"
        else:
            verdict = outcome.verdict
            detail = f"reported {outcome.reported:.2g}, true {outcome.true:.2g}"
            understated[verdict] += outcome.understated
        counts[verdict] += 1
        if verdict != RIGHT:
            print(f"{seed} ({describe(seed)}): {verdict}: {detail}", flush=True)
    for verdict in VERDICTS:
        low = f" ({understated[verdict]} too low)" if verdict in (NOTED, SILENT) else ""
        print(f"{counts[verdict]:5} {verdict}{low}")
    return int(counts[SILENT] > 0)
