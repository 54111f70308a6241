"""Which underlyings and sources there is room for, known before their quotes are sent."""

import time
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from volfeed.config.settings import Settings
from volfeed.market.instants import SECOND
from volfeed.market.quotes import MAX_SOURCES, Batch
from volfeed.store.connection import Store
from volfeed.store.keys import SharedKey
from volfeed.store.writes import UNLOGGED

Run = Callable[[str, list[str], Sequence[object]], Any]

_REPEAT_SECONDS = 1.0  # each is said again, in case Redis has lost it
_MOST_REMEMBERED = 20_000

# KEYS: the underlyings. ARGV: name, most. It returns 0 if refused, 1 if known, and 2 if new.
_REGISTER = """
if redis.call('ZSCORE', KEYS[1], ARGV[1]) then return 1 end
local count = redis.call('ZCARD', KEYS[1])
if count >= tonumber(ARGV[2]) then return 0 end
return 1 + redis.call('ZADD', KEYS[1], count, ARGV[1])
"""

# The book's own rule. KEYS: the sources, by when each was heard. ARGV: most, seconds of silence,
# then each name and its time. It returns those that are refused.
_ADMIT = (
    UNLOGGED
    + """
local refused = {}
for n = 3, #ARGV, 2 do redis.call('ZADD', KEYS[1], 'XX', 'GT', ARGV[n + 1], ARGV[n]) end
for n = 3, #ARGV, 2 do
  if not redis.call('ZSCORE', KEYS[1], ARGV[n]) then
    local full = redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[1])
    if full and redis.call('ZCOUNT', KEYS[1], 0, ARGV[n + 1] - ARGV[2]) == 0 then
      table.insert(refused, ARGV[n])
    else
      if full then redis.call('ZPOPMIN', KEYS[1]) end
      redis.call('ZADD', KEYS[1], ARGV[n + 1], ARGV[n])
    end
  end
end
return refused
"""
)


class Admission:
    def __init__(self, store: Store, settings: Settings, run: Run) -> None:
        self._store, self._settings, self._run = store, settings, run
        self._registered: dict[str, float] = {}  # until when that holds
        self._heard: dict[tuple[str, str], float] = {}  # as Redis was last told

    def __contains__(self, underlying: object) -> bool:
        return underlying in self._registered

    def register(self, underlying: str) -> bool:
        """False if it is over `max_underlyings`."""
        if time.monotonic() > self._registered.get(underlying, -1.0):
            keys, most = [self._store.key(SharedKey.UNDERLYINGS)], self._settings.max_underlyings
            if not (reply := self._run(_REGISTER, keys, [underlying, most])):
                return False
            if reply > 1:
                self._store.wake_workers()
            self._registered[underlying] = time.monotonic() + _REPEAT_SECONDS
        return True

    def refused_sources(self, batch: Batch) -> list[str]:
        name, newest = batch.underlying, np.zeros(len(batch.sources), np.int64)
        np.maximum.at(newest, batch.records["source"], batch.records["time"])
        times = np.minimum(newest / SECOND, time.time()).tolist()
        heard = {source: at for source, at in zip(batch.sources, times, strict=True) if at}
        if all(at < self._heard.get((name, s), 0.0) + _REPEAT_SECONDS for s, at in heard.items()):
            return []
        silence = self._settings.calibration(name).filter.source_silence_seconds + _REPEAT_SECONDS
        arguments = [MAX_SOURCES, silence, *chain(*heard.items())]
        reply = self._run(_ADMIT, [self._store.keys(name)("sources")], arguments)
        refused = [source.decode() for source in reply]
        if len(self._heard) > _MOST_REMEMBERED:
            self._heard.clear()
        self._heard |= {(name, source): at for source, at in heard.items() if source not in refused}
        return refused
