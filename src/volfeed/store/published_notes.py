"""The live notes' results, as they stand now."""

import json
from collections.abc import Collection
from functools import cache
from typing import Any

from volfeed.store.keys import NOTES
from volfeed.store.published import Published
from volfeed.store.writes import EVEN_IF_FULL

VALUER = "valuer"
RESULTS = "v1:results"  # a hash, by each note's name
NOTE_STATUSES = ("live", "degraded", "stale", "unvalued", "ended")

_LEASE = f"lease:{VALUER}"
_NO_VALUER = "no valuer is running: it belongs to the annealer's role"
_CLEAR = EVEN_IF_FULL + "if redis.call('EXISTS', KEYS[1]) == 0 then redis.call('DEL', KEYS[2]) end"

Result = dict[str, Any]


def unvalued(name: str, cause: str = "its first turn has not come") -> Result:
    """Every field of a result, with no value."""
    known = {"schema": 1, "name": name, "status": "unvalued", "cause": cause}
    blank = ("terms_digest", "as_of", "valued_at", "seconds", "engine", "paths", "value", "life")
    return known | dict.fromkeys(blank) | {"surfaces": [], "warnings": []}


def stored_result(result: Result, read_at: float, stale_seconds: float) -> dict[str, Any]:
    """`read_at` is when its surfaces were the newest, by the server's clock."""
    return {"result": result, "read_at": read_at, "stale_seconds": stale_seconds}


class PublishedNotes:
    """It marks a result stale itself, since a valuer that has stopped or is busy cannot."""

    def __init__(self, published: Published) -> None:
        self._published, self._store = published, published.store
        self._keys = self._store.keys(NOTES)

    def results(self, configured: Collection[str] = ()) -> list[Result]:
        """By name, with any `configured` note that no valuer has heard of."""
        stored = self._store.fields(self._keys(RESULTS))
        return self._judged({name: stored.get(name) for name in sorted({*stored, *configured})})

    def result(self, name: str, configured: Collection[str] = ()) -> Result | None:
        text = self._store.client.hget(self._keys(RESULTS), name)
        return self._judged({name: text})[0] if text or name in configured else None

    def clear(self) -> bool:
        """Unless a valuer is at work on them. Return whether none are left."""
        if not self._store.client.exists(self._keys(RESULTS)):
            return True
        self._store.run(_CLEAR, [self._keys(_LEASE), self._keys(RESULTS)], [])
        return not self._store.client.exists(self._keys(RESULTS))

    def _judged(self, texts: dict[str, bytes | None]) -> list[Result]:
        if not texts:
            return []
        running, now = self._store.client.exists(self._keys(_LEASE)), self._store.now()
        summary_of, found = cache(self._published.summary), []
        for name, text in texts.items():
            stored = json.loads(text) if text else stored_result(unvalued(name), now, 0.0)
            result, lag, causes = stored["result"], 0.0, [] if running else [_NO_VALUER]
            for used in result["surfaces"]:
                newest = summary_of(used["underlying"])
                if not newest or newest["status"] == "stale":
                    state = _why_stale(newest) if newest else "gone"
                    causes.append(f"the surface of {used['underlying']} is {state}")
                if newest and newest["sequence"] != used["sequence"]:
                    lag = abs(now - stored["read_at"])  # the clock may have stepped back
            if lag > stored["stale_seconds"]:
                causes.append(f"the valuer is over {stored['stale_seconds']:g} s behind")
            if causes and result["value"]:
                result |= {"status": "stale", "cause": "; ".join(causes)}
            elif not (running or result["valued_at"]):
                result["cause"] = _NO_VALUER
            found.append(result | {"lag_seconds": round(lag, 3)})
        return found


def _why_stale(summary: dict[str, Any]) -> str:
    closed = (session := summary.get("session")) and session["state"] == "closed"
    return "stale, as its market is closed" if closed else "stale"
