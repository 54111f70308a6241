"""What there is to draw."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

import pandas as pd

from volfeed.surface.surface import VolSurface


class Scene(NamedTuple):
    surface: VolSurface
    zone: tzinfo = UTC
    models: Mapping[str, Any] = {}  # as in the document
    quotes: pd.DataFrame | None = None  # the book, with its verdicts
    trend: Sequence[Mapping[str, Any]] = ()
    annealings: Sequence[Mapping[str, Any]] = ()
    alerts: Sequence[Mapping[str, Any]] = ()
    chain: pd.DataFrame | None = None

    def years(self, expiry: datetime) -> float:
        return (expiry - self.surface.as_of) / timedelta(days=365)

    def label(self, expiry: datetime) -> str:
        days = 365 * self.years(expiry)
        away = f"{days:.0f} d" if days >= 2 else f"{24 * days:.1f} h"
        return f"{expiry.astimezone(self.zone):%d %b %Y %H:%M} · {away}"

    def heading(self) -> dict[str, Any]:
        return {"as_of": f"{self.surface.as_of.astimezone(self.zone):%d %b %Y %X %Z}"}

    def choose(self, expiry: str) -> tuple[datetime, dict[str, Any]]:
        """One that is not listed, or not any more, gives way to the one nearest a month. With it,
        what the page needs to offer the others."""
        listed = {at.isoformat(): at for at in self.surface.expiries}
        chosen = listed.get(expiry) or self.near_a_month()
        labels = [[key, self.label(at)] for key, at in listed.items()]
        return chosen, {"expiry": chosen.isoformat(), "expiries": labels, "models": [*self.models]}

    def near_a_month(self) -> datetime:
        return min(self.surface.expiries, key=lambda at: abs(self.years(at) - 30 / 365))
