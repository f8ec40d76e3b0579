"""How a computation ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a call, or of one set in a batch.

    A batch holds these as integers: compare with `table.status == Status.OK`.

    Attributes:
        OK: A stable model, as asked for.
        UNSTABLE: The model has a pole outside the stable region.
        ILL_CONDITIONED: Rounding decides the model, so no error can be given for it.
        INVALID: The points or their moments are not finite.
        NOT_CONVERGED: An iteration ran out of steps or samples.
        MINIMAL: The plant has fewer states than asked for; the model is exact.
        UNSTABLE_PART_KEPT: The model holds the plant's own unstable poles, exactly.
    """

    OK = 0
    UNSTABLE = 1
    ILL_CONDITIONED = 2
    INVALID = 3
    NOT_CONVERGED = 4
    MINIMAL = 5
    UNSTABLE_PART_KEPT = 6

    def __str__(self) -> str:
        return self.name.lower()
