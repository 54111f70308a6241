"""The surface document: JSON from which the surface can be rebuilt exactly."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from volfeed.calibration.engine import Calibration
from volfeed.calibration.parametric.heston_fit import ModelFit
from volfeed.errors import InputError
from volfeed.market.arrays import Floats
from volfeed.market.instants import YEAR, from_iso, to_iso
from volfeed.market.key_figures import key_figures
from volfeed.models.carry_curve import CarryCurve
from volfeed.models.implied_vol import implied_sd
from volfeed.models.mixture import Mixture
from volfeed.models.surface import Slice, implied_sds

SCHEMA = 1

_GRID = np.array([-4.0, -3.0, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5])
_SMILES: WeakKeyDictionary[Mixture, tuple[Floats, Floats]] = WeakKeyDictionary()


def to_document(calibration: Calibration, sequence: int, published_at: int) -> dict[str, Any]:
    curve, slices = calibration.curve, calibration.slices
    _find_smiles([piece.mixture for piece in slices if piece.mixture not in _SMILES])
    return {
        "schema": SCHEMA,
        "underlying": calibration.underlying,
        "sequence": sequence,
        "as_of": to_iso(calibration.now),
        "published_at": to_iso(published_at),
        "status": calibration.status,
        "spot": curve.spot,
        "stickiness": calibration.stickiness,
        "expiries": [_expiry(s, calibration) for s in slices if s.basis != "heston"],
        "extension": [_expiry(s, calibration) for s in slices if s.basis == "heston"],
        "carry": {
            "years": curve.years.tolist(),
            "forwards": curve.forwards.tolist(),
            "discounts": curve.discounts.tolist(),
            "dividends": [list(dividend) for dividend in curve.dividends],
        },
        "models": {
            name: asdict(fit) | {"at_bounds": list(fit.at_bounds), "expiries": list(fit.expiries)}
            for name, fit in calibration.models.items()
        },
        "skipped": dict(calibration.skipped),
    }


def from_document(document: Mapping[str, Any]) -> Calibration:
    try:
        if document["schema"] != SCHEMA:
            raise InputError(f"schema {document['schema']!r} is not {SCHEMA}: upgrade volfeed")
        carry = document["carry"]
        curve = CarryCurve(
            np.array(carry["years"], float),
            np.array(carry["forwards"], float),
            np.array(carry["discounts"], float),
            document["spot"],
            tuple((at, amount) for at, amount in carry["dividends"]),
        )
        return Calibration(
            document["underlying"],
            from_iso(document["as_of"]),
            document["status"],
            curve,
            tuple(map(_slice, [*document["expiries"], *document["extension"]])),
            {name: _model_fit(fit) for name, fit in document["models"].items()},
            document["skipped"],
            frozenset(from_iso(own["expiry"]) for own in document["expiries"] if own["stale"]),
            document.get("stickiness"),
        )
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"not a surface document: {type(error).__name__} {error}") from None


def summary_of(document: Mapping[str, Any]) -> dict[str, Any]:
    """What an overview shows of it."""
    qualities, front = [own["quality"] for own in document["expiries"]], document["expiries"][0]

    def mean(name: str, power: int) -> float | None:
        known = [(q[name] ** power, q["two_sided"]) for q in qualities if q[name] is not None]
        total = sum(weight for _, weight in known)
        return (sum(v * weight for v, weight in known) / total) ** (1 / power) if total else None

    copied = ("underlying", "sequence", "as_of", "published_at", "status", "spot")
    return {name: document[name] for name in copied} | {
        "expiries": len(qualities),
        "front": {name: front[name] for name in ("expiry", "forward", "atm_vol")},
        "atm_30d": key_figures(document)["atm_30d"],
        "inside": mean("inside", 1),
        "error": mean("rms_vol_error", 2),
        "models": document["models"],
    }


def _model_fit(entry: Mapping[str, Any]) -> ModelFit:
    fit = ModelFit(**{field.name: entry[field.name] for field in fields(ModelFit)})
    return replace(fit, at_bounds=tuple(fit.at_bounds), expiries=tuple(fit.expiries))


def _find_smiles(laws: list[Mixture]) -> None:
    """All in one inversion, from quick prices wherever those are large enough to be exact."""
    if not laws:
        return
    x = np.exp(np.outer([law.atm_sd for law in laws], _GRID))
    values = np.array([law.quick_time_value(own) for law, own in zip(laws, x, strict=True)])
    sds = implied_sd(x.ravel(), values.ravel()).reshape(x.shape)
    exact = (values > 1e-8) & (sds > 0)
    for n, law in enumerate(laws):
        _SMILES[law] = x[n], sds[n] if exact[n].all() else implied_sds(law, x[n])


def _expiry(piece: Slice, calibration: Calibration) -> dict[str, Any]:
    law, curve, years = piece.mixture, calibration.curve, (piece.expiry - calibration.now) / YEAR
    forward, discount, root = curve.forward(years), curve.discount(years), math.sqrt(years)
    x, sds = _SMILES[law]
    return {
        "expiry": to_iso(piece.expiry),
        "years": years,
        "forward": forward,
        "discount": discount,
        "implied_dividends": None if curve.spot is None else curve.spot - forward * discount,
        "atm_vol": law.atm_sd / root,
        "basis": piece.basis,
        "stale": piece.expiry in calibration.silent,
        "quoted_moneyness": piece.quoted and list(piece.quoted),
        "quality": dict(piece.quality),
        "smile": {"strikes": (x * forward).tolist(), "vols": (sds / root).round(6).tolist()},
        "mixture": {name: getattr(law, name).tolist() for name in ("weights", "means", "widths")},
    }


def _slice(entry: Mapping[str, Any]) -> Slice:
    law = Mixture.of(*(entry["mixture"][name] for name in ("weights", "means", "widths")))
    quoted, quality = entry["quoted_moneyness"], entry["quality"]
    return Slice(
        from_iso(entry["expiry"]), law, entry["basis"], quoted and tuple(quoted), lambda: quality
    )
