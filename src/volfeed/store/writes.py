"""Changes to one underlying's keys, gathered so that Redis can make them in one atomic step."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

from volfeed.store.keys import Keys
from volfeed.store.metrics import ALERTS, BOUNDS, Metric
from volfeed.store.serialisation import public_json

Argument = str | bytes | int | float

# Opens a script that runs even when Redis is out of memory. Only new quotes are refused then, so
# that the stages can drain what they hold and say that the surfaces are stale.
EVEN_IF_FULL = "#!lua flags=allow-oom\n"
# What a script does after this stays off the server's disk, though not from its replicas.
UNLOGGED = "redis.set_repl(redis.REPL_REPLICA)\n"

# ARGV holds commands from `first` on: each is its length, its name, its key's index and the rest.
# Three are our own:
# - BOUND drops a quote stream's oldest entries, while enough quotes remain without.
# - SET_SAME sets its key to the last word of the command before, which then travels only once.
# - LOG 0 makes what follows unlogged, until LOG 1.
RUN_COMMANDS = """
local function serial(id) return tonumber(string.match(id, '-(%d+)$')) end
local function bound(key, newest, most)
  while true do
    local oldest = redis.call('XRANGE', key, '-', '+', 'COUNT', 1)[1]
    if not oldest or serial(newest) - serial(oldest[1]) < most then return end
    redis.call('XTRIM', key, 'MAXLEN', redis.call('XLEN', key) - 1)
  end
end
local function run_commands(first)
  while first <= #ARGV do
    local last = first + tonumber(ARGV[first])
    local name, key = ARGV[first + 1], KEYS[tonumber(ARGV[first + 2])]
    if name == 'BOUND' then
      bound(key, ARGV[first + 3], tonumber(ARGV[first + 4]))
    elseif name == 'SET_SAME' then
      redis.call('SET', key, ARGV[first - 1])
    elseif name == 'LOG' then
      redis.set_repl(ARGV[first + 3] == '1' and redis.REPL_ALL or redis.REPL_REPLICA)
    else
      redis.call(name, key, unpack(ARGV, first + 3, last))
    end
    first = last + 1
  end
end
"""

MAX_QUOTE_ENTRIES = 20_000  # a stream of very small batches is bounded by this instead
MAX_REJECTED_ENTRIES = 500
MAX_DEAD_LETTERS = 100
MAX_ALERT_ENTRIES = 10_000


class Writes:
    def __init__(self, keys: Keys) -> None:
        self._keys, self.underlying = keys, keys.underlying
        self._commands: list[tuple[str, str, tuple[Argument, ...]]] = []
        self._counts: dict[str, float] = {}
        self._logged = True

    def __bool__(self) -> bool:
        return bool(self._commands or self._counts)

    @contextmanager
    def logged(self, logged: bool) -> Iterator[None]:
        """What can be worked out again need not go to the server's disk. Counts always do."""
        before = self._logged
        self._log(logged)
        try:
            yield
        finally:
            self._log(before)

    def command(self, name: str, key: str, *arguments: Argument) -> None:
        self._commands.append((name, key, arguments))

    def append(
        self, stream: str, fields: Mapping[bytes, bytes], most: int, at: object = "*"
    ) -> None:
        self.command("XADD", stream, "MAXLEN", most, str(at), *chain(*fields.items()))

    def note(self, **fields: Argument) -> None:
        """Set fields of the `state` hash."""
        self.command("HSET", "state", *chain(*fields.items()))

    def alert(self, key: str, alert: Mapping[str, Any]) -> None:
        """Publish an alert that has fired or is resolved, and keep `open_alerts` in step."""
        text = public_json(alert)
        self.append("alerts", {b"json": text}, MAX_ALERT_ENTRIES)
        if alert["state"] == "firing":
            self.command("HSET", "open_alerts", key, text)
            self.count(ALERTS, 1, alert["rule"])
        else:
            self.command("HDEL", "open_alerts", key)

    def count(self, metric: Metric, amount: float = 1, *labels: str) -> None:
        self._add(metric.field(labels), amount)

    def observe(self, metric: Metric, value: float, *labels: str, times: int = 1) -> None:
        self._add(metric.field((*labels, str(BOUNDS[bisect_left(BOUNDS, value)]))), times)
        self._add(metric.field((*labels, "sum")), value * times)

    def packed(self, first_keys: Iterable[str]) -> tuple[list[str], list[Argument]]:
        """KEYS and ARGV for `run_commands`."""
        commands = self._commands + [
            ("HINCRBYFLOAT", "metrics", (field, amount)) for field, amount in self._counts.items()
        ]
        names = list(dict.fromkeys([*first_keys, *(key for _, key, _ in commands)]))
        arguments: list[Argument] = []
        for name, key, rest in commands:
            arguments += [len(rest) + 2, name, names.index(key) + 1, *rest]
        return [self._keys(name) for name in names], arguments

    def _log(self, logged: bool) -> None:
        if logged != self._logged:
            self._logged = logged
            self.command("LOG", "state", int(logged))

    def _add(self, field: str, amount: float) -> None:
        if amount:
            self._counts[field] = self._counts.get(field, 0.0) + float(amount)
