"""The closed list of reasons for rejecting a quote."""

from enum import IntEnum


class Reason(IntEnum):
    """The numbers are stored in streams and checkpoints: never reuse one."""

    NONE = 0

    # Invalid: used by nothing.
    MALFORMED = 1
    CROSSED = 2
    NON_POSITIVE = 3
    EXPIRED = 4
    OUT_OF_ORDER = 5
    STALE = 6
    AHEAD_OF_CLOCK = 7
    OVER_LIMIT = 8
    SHED = 9
    INTERNAL_ERROR = 10  # no fault of the quote, which is kept in `dead_letters`
    ADJUSTED = 11  # on another deliverable, as after a split

    # Suspect: kept out of the fit, but still a price that someone could trade.
    TOO_WIDE = 32
    ILLIQUID = 33
    OUT_OF_RANGE = 34
    ARBITRAGE = 35  # it and those after it are the fit's verdicts
    OUTLIER = 36
    SPIKE = 37
    TYPO = 38

    @property
    def label(self) -> str:
        """The name that users see."""
        return self.name.lower()


FIRST_SUSPECT = Reason.TOO_WIDE
REJECTIONS = tuple(reason for reason in Reason if reason)
