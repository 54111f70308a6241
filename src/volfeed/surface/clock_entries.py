"""A volatility clock in the surface document. One that has none keeps the calendar."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from volfeed.market.instants import from_iso, to_instant, to_iso
from volfeed.surface.surface import priced
from volfeed.surface.vol_clock import Event, VolClock


def clock_entries(clock: VolClock) -> dict[str, Any]:
    """Each expiry's entry has its own tilt."""
    knots = {"knots": clock.knots.tolist(), "readings": clock.readings.tolist()}
    return {
        "clock": knots | {"scatter": clock.scatter},
        "events": [_event_entry(event, clock.now) for event in clock.events],
    }


def clock_of(document: Mapping[str, Any]) -> VolClock:
    now = from_iso(document["as_of"])
    if "clock" not in document:
        return VolClock(now)
    own, entries = document["clock"], [*document["expiries"], *document["extension"]]
    knots, readings = np.array(own["knots"], np.int64), np.array(own["readings"], float)
    if knots.shape != readings.shape or not (np.diff([knots, readings]) > 0).all():
        raise ValueError("the clock needs a reading at each knot, and both must rise")
    tilts = {from_iso(entry["expiry"]): float(entry["tilt"]) for entry in entries}
    events = tuple(map(_event, document["events"]))
    return VolClock(now, knots, readings, events, tilts, float(own["scatter"]))


def _event_entry(event: Event, now: int) -> dict[str, Any]:
    told = priced(event, now)
    sizes = {"variance": event.variance, "variance_error": event.error}
    return {
        **told,
        "time": to_iso(to_instant(told["time"])),
        "between": told["between"] and [to_iso(to_instant(own)) for own in told["between"]],
        **{name: None if math.isnan(size) else size for name, size in sizes.items()},
    }


def _event(entry: Mapping[str, Any]) -> Event:
    after, until = map(from_iso, entry["between"] or [entry["time"]] * 2)
    sizes = np.array([entry["variance"], entry["variance_error"]], float).tolist()
    return Event(entry["name"], after, until, *sizes)
