"""One note's result, from its terms, its underlyings' closes and their surfaces."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from volfeed.config.live_notes import LiveNote
from volfeed.config.settings import Settings
from volfeed.daemon.notes.checks import historical_vol
from volfeed.errors import VolfeedError
from volfeed.market.instants import from_iso
from volfeed.store.closes import Closes
from volfeed.store.published_notes import Result, unvalued
from volfeed.surface.surface import VolSurface
from volfeed.valuation.note_life import Close, Life, Watch, life_of
from volfeed.valuation.notes import value_note

_SEED = 1  # that of `volfeed price`. It never changes, so a mark moves only with the market
_WORSENING = ("live", "degraded", "stale")


class Newest(NamedTuple):
    """An underlying's newest surface."""

    surface: VolSurface
    market: str
    header: dict[str, Any]  # the underlying, and the surface's sequence, time and status


def blank_result(name: str, note: LiveNote) -> Result:
    terms = note.terms.model_dump_json(exclude_defaults=True).encode()
    return unvalued(name) | {
        "terms_digest": hashlib.sha256(terms).hexdigest()[:16],
        "engine": note.chosen_engine,
        "paths": note.paths if note.chosen_engine == "monte-carlo" else None,
    }


def result_of(
    name: str, settings: Settings, surfaces: Mapping[str, Newest | str], closes: Sequence[Closes]
) -> Result:
    """In place of a surface stands the reason why there is none."""
    note = settings.notes[name]
    watches = [
        _watch(underlying, settings, surfaces[underlying], own)
        for underlying, own in zip(note.underlyings, closes, strict=True)
    ]
    life = life_of(note.terms, watches)
    warnings = [*note.terms.warnings, *life.warnings]
    result: Result = blank_result(name, note) | {"life": life.entry(), "warnings": warnings}
    if life.ended:
        told = "it has matured" if life.state == "matured" else "it has been redeemed"
        return result | {"status": "ended", "cause": f"{told}, on {life.events[-1]['date']}"}
    found = [own for key in note.underlyings if isinstance(own := surfaces[key], Newest)]
    result["surfaces"] = [own.header for own in found]
    if lacking := [f"{n} has no surface: {s}" for n, s in surfaces.items() if isinstance(s, str)]:
        return result | {"cause": "; ".join(lacking)}
    result["as_of"] = max((own.header["as_of"] for own in found), key=from_iso)
    try:
        vols = [vol for own in note.terms.underlyings if (vol := historical_vol(own))]
        value = value_note(
            life.terms,
            [own.surface for own in found],
            [own.spec for own in watches],
            vols if len(vols) == len(found) else None,
            note.chosen_engine,
            note.paths,
            _SEED,
            None,
        )
    except VolfeedError as error:
        return result | {"cause": str(error)}
    if not math.isfinite(value["price"]):
        return result | {"cause": "the surfaces give no finite price"}
    warnings += [own for own in value.pop("warnings") if own not in life.terms.warnings]
    return result | {"value": value} | _status(result["surfaces"], life)


def _watch(underlying: str, settings: Settings, newest: Newest | str, closes: Closes) -> Watch:
    own = settings.underlyings.get(underlying)
    known = {day: Close(*close) for day, close in closes.days.items()}
    known |= {day: Close(at, None) for day, at in own.official_closes.items()} if own else {}
    if isinstance(newest, str):
        return Watch(underlying, settings.spec(underlying), known, closes.since, 0)
    spec, as_of = settings.spec(underlying, newest.market), from_iso(newest.header["as_of"])
    return Watch(underlying, spec, known, closes.since, as_of)


def _status(headers: Sequence[Mapping[str, Any]], life: Life) -> dict[str, str | None]:
    faults = [
        (own["status"], f"it was valued on a {own['status']} surface of {own['underlying']}")
        for own in headers
        if own["status"] != "live"
    ]
    faults += [("degraded", f"it may have been redeemed on {day}") for day in life.unseen_dates]
    return {
        "status": max((status for status, _ in faults), key=_WORSENING.index, default="live"),
        "cause": "; ".join(cause for _, cause in faults) or None,
    }
