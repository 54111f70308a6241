"""When to try again: a connection that was lost, or a subscription that was refused."""

import random
from collections.abc import Container, Hashable
from typing import Generic, TypeVar

from volfeed.adapters.live.feed import Feed

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0  # seconds, before connecting again
FIRST_RETRY, _LAST_RETRY = 5.0, 900.0  # seconds, before asking again

Key = TypeVar("Key", bound=Hashable)


def pause_after(failures: int, longest: float = LONGEST_PAUSE) -> float:
    """Capped, and jittered so that a venue's clients do not all come back at once."""
    return min(FIRST_PAUSE * 2.0 ** min(failures - 1, 10), longest) * random.uniform(0.5, 1)


def retry_seconds(failures: int) -> float:
    return min(FIRST_RETRY * 2.0 ** min(failures - 1, 20), _LAST_RETRY)


class Refusals(Generic[Key]):
    """Refused subscriptions. Each is reported once, and asked for again after ever longer waits."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._failures: dict[Key, int] = {}
        self._until: dict[Key, float] = {}

    def add(self, key: Key, name: str, words: str) -> None:
        failures = self._failures[key] = self._failures.get(key, 0) + 1
        self._until.pop(key, None)
        if failures == 1:
            others = f" (and {len(self._failures) - 1:,} more)" if len(self._failures) > 1 else ""
            self._feed.report("subscriptions", f"{name}{others} was refused: {words}")

    def discard(self, key: Key) -> None:
        """It has been served, or is no longer wanted."""
        self._until.pop(key, None)
        if self._failures.pop(key, None) and not self._failures:
            self._feed.report("subscriptions", None)

    def keep_only(self, wanted: Container[Key]) -> None:
        for key in [own for own in self._failures if own not in wanted]:
            self.discard(key)

    def must_wait(self, key: Key, seconds: float) -> bool:
        """`seconds` is a monotonic clock's. A wait starts when it is first asked about."""
        if key not in self._failures:
            return False
        return seconds < self._until.setdefault(key, seconds + retry_seconds(self._failures[key]))
