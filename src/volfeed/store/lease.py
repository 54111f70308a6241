"""One worker's hold on one underlying: a lease, with an epoch that fences off earlier holders."""

import time
from collections.abc import Sequence
from typing import Self

import redis

from volfeed.store.connection import Store
from volfeed.store.entries import count_of
from volfeed.store.keys import Entry, EntryId
from volfeed.store.writes import EVEN_IF_FULL, RUN_COMMANDS, UNLOGGED, Writes

# KEYS: lease, state, stream. ARGV: worker, milliseconds, group. The group is wound back to what
# was last committed, so whatever the earlier holder had in hand is read again. A lease with far too
# long to run was given before the server's clock stepped back.
_ACQUIRE = (
    EVEN_IF_FULL
    + """
local holder = redis.call('GET', KEYS[1])
if holder and string.match(holder, '^(.*)/') ~= ARGV[1] then
  if redis.call('PTTL', KEYS[1]) > 10 * ARGV[2] then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
  return false
end
local token = ARGV[1] .. '/' .. redis.call('HINCRBY', KEYS[2], ARGV[3] .. ':epoch', 1)
local done = redis.call('HGET', KEYS[2], ARGV[3] .. ':done') or '0-0'
redis.pcall('XGROUP', 'DESTROY', KEYS[3], ARGV[3])
redis.call('XGROUP', 'CREATE', KEYS[3], ARGV[3], done, 'MKSTREAM')
"""
    + UNLOGGED
    + "redis.call('SET', KEYS[1], token, 'PX', ARGV[2]) return {token, done}"
)
_FENCE = "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end\n"
_COMMIT = EVEN_IF_FULL + RUN_COMMANDS + _FENCE + "run_commands(2) return 1"
# KEYS: lease, stream. ARGV: token, group, position.
_READ_FROM = (
    EVEN_IF_FULL
    + _FENCE
    + """
redis.pcall('XGROUP', 'CREATE', KEYS[2], ARGV[2], ARGV[3], 'MKSTREAM')
redis.call('XGROUP', 'SETID', KEYS[2], ARGV[2], ARGV[3])
return 1
"""
)
# KEYS: leases. ARGV: milliseconds, then their tokens.
_EXTEND = (
    UNLOGGED
    + """
local kept = {}
for n, key in ipairs(KEYS) do
  kept[n] = redis.call('GET', key) == ARGV[n + 1] and redis.call('PEXPIRE', key, ARGV[1]) or 0
end
return kept
"""
)


class FencedError(redis.RedisError):
    """The lease has passed to another worker, and nothing was written."""


class Lease:
    def __init__(
        self, store: Store, underlying: str, stream: str, group: str, seconds: float
    ) -> None:
        self.store, self.underlying, self.keys = store, underlying, store.keys(underlying)
        self.stream, self.group = stream, group
        self.done = EntryId()  # the last entry whose effects are committed
        self.read = EntryId()  # the last that was handed on
        self.acquired_at = 0.0  # by the server's clock
        self._key, self._seconds = f"lease:{group}", seconds
        self._token, self._sure_until = b"", 0.0

    @property
    def held(self) -> bool:
        return time.monotonic() < self._sure_until

    def acquire(self, worker: str) -> Self | None:
        self.acquired_at, asked = self.store.now(), time.monotonic()
        reply = self.store.run(
            _ACQUIRE,
            [self.keys(name) for name in (self._key, "state", self.stream)],
            [worker, int(self._seconds * 1000), self.group],
        )
        if not reply:
            return None
        self._token, self._sure_until = reply[0], asked + self._seconds
        self.done = self.read = EntryId.parse(reply[1])
        return self

    @staticmethod
    def extend(leases: Sequence["Lease"], seconds: float) -> None:
        """In one step, except on a Cluster. With no seconds they are released."""
        apart = not leases or leases[0].store.is_cluster
        for part in [[lease] for lease in leases] if apart else [leases]:
            asked, keys = time.monotonic(), [lease.keys(lease._key) for lease in part]
            arguments = [int(seconds * 1000), *(lease._token for lease in part)]
            for lease, kept in zip(part, part[0].store.run(_EXTEND, keys, arguments), strict=True):
                lease._sure_until = asked + seconds if kept else 0.0

    def read_from(self, position: EntryId | None = None) -> None:
        """Go on after this entry, or after the last one read. A lost stream is made again."""
        self.read = self.read if position is None else position
        keys = [self.keys(self._key), self.keys(self.stream)]
        self._fenced(self.store.run(_READ_FROM, keys, [self._token, self.group, str(self.read)]))

    def admit(self, entries: list[Entry]) -> list[Entry]:
        """The entries just read, after any quotes that a fenced worker took from the group."""
        first = entries[0]
        if b"count" in first.fields and first.id.serial - count_of(first.fields) > self.read.serial:
            passed = self.store.between(self.keys(self.stream), self.read, first.id, 1000)
            entries = [entry for entry in passed if entry.id < first.id] + entries
        self.read = entries[-1].id
        return entries

    def writes(self) -> Writes:
        return Writes(self.keys)

    def commit(self, writes: Writes, taken: list[Entry] | None = None) -> None:
        """Write the output and acknowledge the input, all or nothing."""
        if taken:
            writes.note(**{f"{self.group}:done": str(taken[-1].id)})
        if not writes:
            return
        keys, commands = writes.packed([self._key])
        self._fenced(self.store.run(_COMMIT, keys, [self._token, *commands]))
        self.done = taken[-1].id if taken else self.done

    def _fenced(self, reply: object) -> None:
        if not reply:
            raise FencedError(f"the lease on {self.underlying} is lost")
