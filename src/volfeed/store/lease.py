"""One worker's hold on one underlying: a lease, with an epoch that fences off earlier holders."""

import time
from typing import Self

import redis

from volfeed.store.connection import CONSUMER, Store
from volfeed.store.entries import count_of
from volfeed.store.keys import Entry, EntryId
from volfeed.store.writes import EVEN_IF_FULL, RUN_COMMANDS, Writes

# KEYS: lease, state, stream. ARGV: worker, milliseconds, group, consumer. The group is wound back
# to what was last committed, so whatever the earlier holder had in hand is read again.
_ACQUIRE = (
    EVEN_IF_FULL
    + """
local holder = redis.call('GET', KEYS[1])
if holder and string.match(holder, '^(.*)/') ~= ARGV[1] then return false end
local token = ARGV[1] .. '/' .. redis.call('HINCRBY', KEYS[2], ARGV[3] .. ':epoch', 1)
redis.call('SET', KEYS[1], token, 'PX', ARGV[2])
local done = redis.call('HGET', KEYS[2], ARGV[3] .. ':done') or '0-0'
redis.pcall('XGROUP', 'CREATE', KEYS[3], ARGV[3], done, 'MKSTREAM')
redis.call('XGROUP', 'DELCONSUMER', KEYS[3], ARGV[3], ARGV[4])
redis.call('XGROUP', 'SETID', KEYS[3], ARGV[3], done)
return {token, done}
"""
)
_FENCE = "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end\n"
_COMMIT = EVEN_IF_FULL + RUN_COMMANDS + _FENCE + "run_commands(2) return 1"
_RENEW = _FENCE + "return redis.call('PEXPIRE', KEYS[1], ARGV[2])"


class FencedError(redis.RedisError):
    """The lease has passed to another worker, and nothing was written."""


class Lease:
    def __init__(
        self, store: Store, underlying: str, stream: str, group: str, seconds: float
    ) -> None:
        self.store, self.underlying, self.keys = store, underlying, store.keys(underlying)
        self.stream, self.group = stream, group
        self.done = EntryId()  # the last entry whose effects are committed
        self._read = EntryId()
        self._key, self._seconds = f"lease:{group}", seconds
        self._token, self._sure_until = b"", 0.0

    @property
    def held(self) -> bool:
        return time.monotonic() < self._sure_until

    def acquire(self, worker: str) -> Self | None:
        asked = time.monotonic()
        reply = self.store.run(
            _ACQUIRE,
            [self.keys(name) for name in (self._key, "state", self.stream)],
            [worker, int(self._seconds * 1000), self.group, CONSUMER],
        )
        if not reply:
            return None
        self._token, self._sure_until = reply[0], asked + self._seconds
        self.done = self._read = EntryId.parse(reply[1])
        return self

    def renew(self) -> None:
        self._extend(self._seconds)

    def release(self) -> None:
        self._extend(0.0)

    def admit(self, entries: list[Entry]) -> list[Entry]:
        """The entries just read, after any quotes that a fenced worker took from the group."""
        first = entries[0]
        if (
            b"count" in first.fields
            and first.id.serial - count_of(first.fields) > self._read.serial
        ):
            passed = self.store.between(self.keys(self.stream), self._read, first.id, 1000)
            entries = [entry for entry in passed if entry.id < first.id] + entries
        self._read = entries[-1].id
        return entries

    def writes(self) -> Writes:
        return Writes(self.keys)

    def commit(self, writes: Writes, taken: list[Entry] | None = None) -> None:
        """Write the output and acknowledge the input, all or nothing."""
        if taken:
            for start in range(0, len(taken), 1000):
                ids = (str(entry.id) for entry in taken[start : start + 1000])
                writes.command("XACK", self.stream, self.group, *ids)
            writes.note(**{f"{self.group}:done": str(taken[-1].id)})
        if not writes:
            return
        keys, commands = writes.packed([self._key])
        if not self.store.run(_COMMIT, keys, [self._token, *commands]):
            raise FencedError(f"the lease on {self.underlying} is lost")
        self.done = taken[-1].id if taken else self.done

    def _extend(self, seconds: float) -> None:
        asked = time.monotonic()
        arguments = [self._token, int(seconds * 1000)]
        kept = self.store.run(_RENEW, [self.keys(self._key)], arguments)
        self._sure_until = asked + seconds if kept else 0.0
