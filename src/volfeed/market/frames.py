"""Packed quotes as a DataFrame of quote records."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from volfeed.market.instants import to_datetime
from volfeed.market.quotes import NUMBER_FIELDS, Batch, Kind
from volfeed.market.rejection_reasons import Reason
from volfeed.market.structures import Structure
from volfeed.numerics.arrays import Codes, Floats, Ints, Records

_REASONS = [Reason(n).label if n and n in set(Reason) else None for n in range(max(Reason) + 1)]


class _AnyFrame(type):
    def __instancecheck__(cls, instance: object) -> bool:
        """Let a plain DataFrame pass for a chain, as `pandas.testing` demands of equal frames."""
        return isinstance(instance, pd.DataFrame)


class ChainFrame(pd.DataFrame, metaclass=_AnyFrame):
    """A chain, whose `attrs` hold a time. pandas writes `attrs` as JSON, which has no times."""

    @property
    def _constructor(self) -> type["ChainFrame"]:  # the documented hook for a subclass
        return ChainFrame

    def to_parquet(self, *arguments: Any, **options: Any) -> Any:
        """Write Parquet, with the times in `attrs` as ISO 8601 text."""
        plain = pd.DataFrame(self)
        plain.attrs = {
            name: own.isoformat() if isinstance(own, datetime) else own
            for name, own in self.attrs.items()
        }
        return plain.to_parquet(*arguments, **options)


def to_frame(batch: Batch) -> pd.DataFrame:
    """One row a quote, structures last. Their own columns appear only if there are any."""
    records = batch.records
    columns: dict[str, Any] = {
        "time": times_of(records["time"]),
        "underlying": words([batch.underlying], np.zeros(len(records), np.int64)),
        "kind": words([kind.name.lower() for kind in Kind], records["kind"]),
        "expiry": times_of(records["expiry"]),
        **{name: records[name].copy() for name in NUMBER_FIELDS if name != "reference"},
        "source": words([source or None for source in batch.sources], records["source"]),
    }
    option = records["kind"] <= Kind.PUT
    columns["strike"][~option] = np.nan
    columns["exercise"] = words([None, "european", "american"], option * (1 + records["american"]))
    columns["premium"] = words([None, "cash", "coin"], option * (1 + records["coin"]))
    reference = np.where(records["tied"], records["reference"], np.nan)
    if not np.isnan(reference).all():
        columns["reference"] = reference
    frame = pd.DataFrame(columns, copy=False)
    if not batch.structures:
        return frame
    rows = pd.DataFrame([structure_record(batch.underlying, s) for s in batch.structures])
    return pd.concat([frame, rows], ignore_index=True)


def judged_frame(batch: Batch, model_prices: Floats | None) -> pd.DataFrame:
    """With each quote's `model_price`, and its reason if it is `rejected`."""
    return to_frame(batch).assign(model_price=model_prices, rejected=reason_words(batch.reasons))


def structure_record(underlying: str, structure: Structure) -> dict[str, Any]:
    legs = [
        {
            "kind": "call" if leg.is_call else "put",
            "expiry": to_datetime(leg.expiry),
            "strike": leg.strike,
            "ratio": leg.ratio,
        }
        for leg in structure.legs
    ]
    copied = ("source", "bid", "ask", "code", "reference", "reference_kind", "delta", "ttl_seconds")
    return {
        "time": to_datetime(structure.time),
        "underlying": underlying,
        "kind": "structure",
        "premium": "coin" if structure.coin else "cash",
        "legs": legs,
    } | {name: getattr(structure, name) for name in copied}


def reason_words(reasons: Codes) -> Any:
    return words(_REASONS, reasons)


def words(choices: Sequence[str | None], codes: Records) -> Any:
    """Make a column of text, from each row's index into `choices`."""
    return _column(*choices).take(codes.astype(np.int64))


@lru_cache(maxsize=64)
def _column(*choices: str | None) -> Any:
    return pd.Series([*choices, ""]).array


def times_of(instants: Ints) -> pd.DatetimeIndex:
    microseconds = np.where(instants == 0, np.iinfo(np.int64).min, instants // 1000)
    return pd.DatetimeIndex(microseconds.view("M8[us]"), tz="UTC")
