"""The surface document: JSON from which the surface can be rebuilt exactly."""

import math
from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from dataclasses import fields, replace
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from volfeed.errors import InputError
from volfeed.market.instants import YEAR, from_iso, to_instant, to_iso
from volfeed.market.key_figures import MATURITIES, is_within_reach
from volfeed.numerics.arrays import Floats
from volfeed.numerics.jit import kernel
from volfeed.pricing.components import atm_sd, value_and_slope
from volfeed.pricing.implied_vol import one_implied_sd
from volfeed.pricing.mixture import Mixture
from volfeed.surface.calibration import Calibration, ModelFit
from volfeed.surface.carry_curve import CarryCurve
from volfeed.surface.spot_carry import SpotCarry
from volfeed.surface.surface import Slice, implied_sds, priced
from volfeed.surface.term_structure import TermStructure
from volfeed.surface.vol_clock import Event, VolClock

SCHEMA = 1

_GRID = np.array([-4.0, -3.0, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5])
_expiry_text = lru_cache(4096)(to_iso)
_SMILES: WeakKeyDictionary[Mixture, Floats] = WeakKeyDictionary()


def mixture_entry(law: Mixture) -> dict[str, list[float]]:
    return {name: getattr(law, name).tolist() for name in ("weights", "means", "widths")}


def to_document(
    calibration: Calibration,
    sequence: int,
    published_at: int,
    entry_of: Callable[[Mixture], object] = mixture_entry,
) -> dict[str, Any]:
    curve, implied_spot = calibration.curve, SpotCarry(calibration.curve).spot
    entries = _expiries(calibration, implied_spot, entry_of)
    return {
        "schema": SCHEMA,
        "underlying": calibration.underlying,
        "sequence": sequence,
        "as_of": to_iso(calibration.now),
        "published_at": to_iso(published_at),
        "status": calibration.status,
        "session": calibration.session and dict(calibration.session),
        "market": calibration.market,
        "assumed": dict(calibration.assumed),
        "spot": curve.spot,
        "implied_spot": implied_spot,
        "stickiness": calibration.stickiness,
        "expiries": [own for own in entries if own["basis"] != "heston"],
        "extension": [own for own in entries if own["basis"] == "heston"],
        "constant_maturity": _constant_maturity(calibration),
        **_clock_entries(calibration.clock),
        "carry": {
            "years": curve.years.tolist(),
            "forwards": curve.forwards.tolist(),
            "discounts": curve.discounts.tolist(),
            "dividends": [list(dividend) for dividend in curve.dividends],
            "dividends_implied": curve.dividends_implied,
            "borrow": curve.borrow,
            "future_per_expiry": curve.per_expiry,
            "on_future": curve.on_future,
            "implied_spot": curve.implied_spot,
        },
        "models": {name: _model_entry(fit) for name, fit in calibration.models.items()},
        "skipped": dict(calibration.skipped),
    }


def from_document(document: Mapping[str, Any]) -> Calibration:
    try:
        if document["schema"] != SCHEMA:
            raise InputError(f"schema {document['schema']!r} is not {SCHEMA}: upgrade volfeed")
        if not document["expiries"]:
            raise ValueError("it has no expiries")
        carry, given = document["carry"], (document["spot"], document.get("stickiness"))
        spot, stickiness = (own if own is None else float(own) for own in given)
        _finite("spot", spot or 0.0)
        _finite("stickiness", stickiness or 0.0)
        curve = CarryCurve(
            _finite("years", carry["years"]),
            _finite("forwards", carry["forwards"]),
            _finite("discounts", carry["discounts"]),
            spot,
            tuple((at, amount) for at, amount in carry["dividends"]),
            carry.get("future_per_expiry", False),
            carry.get("borrow"),
            carry.get("dividends_implied", False),
            carry.get("on_future", False),
            carry.get("implied_spot"),
        )
        return Calibration(
            document["underlying"],
            _clock(document),
            document["status"],
            curve,
            tuple(map(_slice, [*document["expiries"], *document["extension"]])),
            {name: _model_fit(fit) for name, fit in document["models"].items()},
            document["skipped"],
            frozenset(from_iso(own["expiry"]) for own in document["expiries"] if own["stale"]),
            stickiness,
            document.get("session"),
            document.get("market"),
            document.get("assumed", {}),
        )
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"not a surface document: {type(error).__name__} {error}") from None


def summary_of(document: Mapping[str, Any]) -> dict[str, Any]:
    """What an overview shows of it."""
    qualities, front = [own["quality"] for own in document["expiries"]], document["expiries"][0]

    def mean(name: str, power: int) -> float | None:
        known = [(q[name] ** power, q["two_sided"]) for q in qualities if q[name] is not None]
        total = sum(weight for _, weight in known)
        return (sum(v * weight for v, weight in known) / total) ** (1 / power) if total else None

    month = document["constant_maturity"][MATURITIES.index(30)]
    copied = ("underlying", "sequence", "as_of", "published_at", "status", "session", "spot")
    return {name: document[name] for name in copied} | {
        "market": document.get("market"),
        "expiries": len(qualities),
        "front": {name: front[name] for name in ("expiry", "forward", "atm_vol")},
        "atm_30d": month["atm_vol"],
        "atm_30d_extrapolated": month["extrapolated"],
        "inside": mean("inside", 1),
        "error": mean("rms_vol_error", 2),
        "models": document["models"],
    }


def _constant_maturity(calibration: Calibration) -> list[dict[str, Any]]:
    slices = [*calibration.slices]
    laws = TermStructure([s.expiry for s in slices], [s.mixture for s in slices], calibration.clock)
    listed = [at for at, own in zip(laws.years, slices, strict=True) if own.basis != "heston"]
    return [
        {
            "days": days,
            "atm_vol": math.sqrt(laws.atm_variance(days / 365) * 365 / days),
            "extrapolated": not is_within_reach(days / 365, listed[0], listed[-1]),
        }
        for days in MATURITIES
    ]


def _clock_entries(clock: VolClock) -> dict[str, Any]:
    """Each expiry's entry has its own tilt."""
    knots = {"knots": clock.knots.tolist(), "readings": clock.readings.tolist()}
    return {
        "clock": knots | {"scatter": clock.scatter},
        "events": [_event_entry(event, clock.now) for event in clock.events],
    }


def _clock(document: Mapping[str, Any]) -> VolClock:
    """Read the volatility clock. A document that has none keeps the calendar."""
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


def _model_fit(entry: Mapping[str, Any]) -> ModelFit:
    entry = {"standard_errors": {}, **entry}  # which earlier releases did not write
    fit = ModelFit(**{field.name: entry[field.name] for field in fields(ModelFit)})
    return replace(fit, at_bounds=tuple(fit.at_bounds), expiries=tuple(fit.expiries))


def _model_entry(fit: ModelFit) -> dict[str, Any]:
    lists = {"at_bounds": list(fit.at_bounds), "expiries": deepcopy(list(fit.expiries))}
    tables = {"params": dict(fit.params), "standard_errors": dict(fit.standard_errors)}
    return vars(fit) | tables | lists


def _smile(law: Mixture) -> Floats:
    """Moneyness and total volatility at each place of the grid."""
    if (smile := _SMILES.get(law)) is None:
        smile = _SMILES[law] = _quick_smile(law.table)
        if math.isnan(smile[1].sum()):
            smile[1] = implied_sds(law, smile[0])
    return smile


@kernel
def _quick_smile(law: Floats) -> Floats:
    """NaN where a quick price is too small to be exact."""
    smile, sd = np.empty((2, len(_GRID))), atm_sd(law)
    for n in range(len(_GRID)):
        x = smile[0, n] = math.exp(sd * _GRID[n])
        value = value_and_slope(law, x, sd * _GRID[n])[0]
        smile[1, n] = one_implied_sd(x, value) if value > 1e-8 else math.nan
    return smile


def _expiries(
    calibration: Calibration, implied_spot: float | None, entry_of: Callable[[Mixture], object]
) -> list[Any]:
    curve, slices = calibration.curve, [*calibration.slices]
    times = [(piece.expiry - calibration.now) / YEAR for piece in slices]
    carries = [(curve.forward(years), curve.discount(years)) for years in times]
    smiles = np.array([_smile(piece.mixture) for piece in slices])
    strikes = (smiles[:, 0] * np.array(carries)[:, :1]).tolist()
    vols = (smiles[:, 1] / np.sqrt(times)[:, None]).round(6).tolist()
    clock, variances = calibration.clock, np.array([piece.mixture.atm_sd for piece in slices]) ** 2
    steady = np.sqrt(clock.without_events(np.array(times), variances) / times).tolist()
    return [
        {
            "expiry": _expiry_text(piece.expiry),
            "years": years,
            "forward": forward,
            "discount": discount,
            "implied_dividends": implied_spot and implied_spot - forward * discount,
            "atm_vol": piece.mixture.atm_sd / math.sqrt(years),
            "ex_event_vol": steady[n],
            "tilt": clock.tilts.get(piece.expiry, 0.0),
            "basis": piece.basis,
            "stale": piece.expiry in calibration.silent,
            "quoted_moneyness": piece.quoted and list(piece.quoted),
            "quality": dict(piece.assess()),
            "smile": {"strikes": strikes[n], "vols": vols[n]},
            "mixture": entry_of(piece.mixture),
        }
        for n, (piece, years, (forward, discount)) in enumerate(
            zip(slices, times, carries, strict=True)
        )
    ]


def _slice(entry: Mapping[str, Any]) -> Slice:
    law = Mixture.of(*(_finite(n, entry["mixture"][n]) for n in ("weights", "means", "widths")))
    quality: Any = {**entry["quality"], "reliable": entry["quality"].get("reliable", True)}
    quoted, assess = entry["quoted_moneyness"], partial(copy, quality)
    return Slice(from_iso(entry["expiry"]), law, entry["basis"], quoted and tuple(quoted), assess)


def _finite(name: str, given: object) -> Floats:
    numbers = np.array(given, float)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite")
    return numbers
