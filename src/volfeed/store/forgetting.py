"""Dropping an underlying's live state. Its history on disk stays."""

import time

from volfeed.market.alert_rules import resolved
from volfeed.market.instants import SECOND
from volfeed.store.connection import Store
from volfeed.store.keys import SharedKey
from volfeed.store.serialisation import public_json
from volfeed.store.writes import EVEN_IF_FULL, MAX_ALERT_ENTRIES

TELLING_SECONDS = 3.0  # for which the ends of its alerts stay, so that receivers hear of them

# KEYS: the forgotten. ARGV: name, now. Workers put back any missing name that is not listed there.
_NOTE = (
    EVEN_IF_FULL
    + """
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, ARGV[2] - 3600)
redis.call('ZADD', KEYS[1], ARGV[2], ARGV[1])
return redis.call('EXPIRE', KEYS[1], 3600)
"""
)
# KEYS: alerts. ARGV: most, alert.
_TELL = EVEN_IF_FULL + "redis.call('XADD', KEYS[1], 'MAXLEN', ARGV[1], '*', 'json', ARGV[2])"


def end_alerts(store: Store, underlying: str) -> None:
    """Publish the end of each open alert, and give any daemon's readers time to take it."""
    keys, now = store.keys(underlying), int(store.now() * SECOND)
    alerts = store.json_fields(keys("open_alerts")).values()
    for alert in alerts:
        store.run(_TELL, [keys("alerts")], [MAX_ALERT_ENTRIES, public_json(resolved(alert, now))])
    if alerts and store.workers("calibrator"):
        time.sleep(TELLING_SECONDS)


def forget(store: Store, underlying: str) -> None:
    """Its leases go too, so no worker can write anything more of it."""
    store.run(_NOTE, [store.key(SharedKey.FORGOTTEN)], [underlying, store.now()])
    store.client.zrem(store.key(SharedKey.UNDERLYINGS), underlying)
    erase(store, underlying)
    store.wake_workers()


def erase(store: Store, underlying: str) -> None:
    if keys := [*store.client.scan_iter(store.keys(underlying)("*"), 1000)]:
        store.client.delete(*keys)


def forgotten(store: Store) -> dict[str, float]:
    """Those of the last hour, each with its time."""
    found = store.client.zrange(store.key(SharedKey.FORGOTTEN), 0, -1, withscores=True)
    return {name.decode(): at for name, at in found}
