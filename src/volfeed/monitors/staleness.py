"""Feeds and expiries that have gone quiet for longer than is usual for them."""

from collections.abc import Collection
from dataclasses import dataclass

from volfeed.market.book import Book
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, to_datetime, to_iso
from volfeed.market.trading_hours import next_quote_due
from volfeed.monitors.open_alerts import OpenAlerts

FEED = "silent_feed"

_EXPIRY = "silent_expiry|"
_LEAST_GAPS = 5
_UNKNOWN_PATIENCE = 1800.0  # seconds, until the usual gap is known
_LONGEST_STEP = 60.0  # seconds: while the whole feed is silent, no one expiry is to blame
_HOUR = 3600 * SECOND


@dataclass
class _Rhythm:
    heard: int = 0
    silent: float = 0.0  # seconds
    gaps: int = 0
    usual: float = 0.0

    def hear(self, at: int, gap: float) -> None:
        self.heard, self.silent, self.gaps = at, 0.0, self.gaps + 1
        # It rises quickly and falls slowly, since quotes come in bursts.
        self.usual += (gap - self.usual) * (0.3 if gap > self.usual else 0.02)

    def patience(self, least: float) -> float:
        return max(least, 20 * self.usual if self.gaps >= _LEAST_GAPS else _UNKNOWN_PATIENCE)


class StalenessMonitor:
    def __init__(self, book: Book, spec: ContractSpec, alerts: OpenAlerts, least: float) -> None:
        self._book, self._spec, self._alerts, self._least = book, spec, alerts, least
        self._expiries: dict[int, _Rhythm] = {}
        self._feed = _Rhythm()
        self._reviewed = 0

    @property
    def silent_expiries(self) -> frozenset[int]:
        names = (key for key in self._alerts.open if key.startswith(_EXPIRY))
        return frozenset(int(key.removeprefix(_EXPIRY)) for key in names)

    def feed_silent(self, seconds: float, least: float) -> None:
        """No quote has come for this long by the wall clock. That is no fault after the close."""
        last = self._book.now
        if last + (seconds - least) * SECOND >= next_quote_due(self._spec, last):
            self._fire_feed(last, seconds)

    def feed_heard(self) -> None:
        self._alerts.resolve(FEED, self._book.now)

    def note_recorded_step(self, least: float) -> None:
        """In a recording a silence shows only once it is over."""
        last, now = self._feed.heard, self._book.now
        gap = (now - last) / SECOND if last else 0.0
        patience = self._feed.patience(least)
        if self._feed.gaps < _LEAST_GAPS or gap <= patience:
            self._feed.hear(now, gap)
            return
        self._feed.heard = now
        if now > next_quote_due(self._spec, last) + patience * SECOND:
            self._fire_feed(last, gap)
            self.feed_heard()

    def review(self, quoted: Collection[int]) -> None:
        """`quoted` are the expiries of the surface."""
        book, now = self._book, self._book.now
        if now - self._reviewed < SECOND:
            return
        step = min((now - self._reviewed) / SECOND, _LONGEST_STEP) if self._reviewed else 0.0
        self._reviewed, silent = now, self.silent_expiries
        rhythms, quoted_at = {}, book.quoted_at
        for expiry in (expiry for expiry in quoted if expiry in quoted_at):
            heard = quoted_at[expiry]
            rhythm = rhythms[expiry] = self._expiries.get(expiry) or _Rhythm(heard)
            rhythm.silent += step
            if heard > rhythm.heard:
                rhythm.hear(heard, min(rhythm.silent, _UNKNOWN_PATIENCE / 20))
                self._alerts.resolve(f"{_EXPIRY}{expiry}", now)
            elif rhythm.silent > rhythm.patience(self._least) and self._trades(expiry):
                message = f"{to_iso(expiry)[:10]}: no quote for {(now - heard) / SECOND:.0f} s"
                evidence = {"expiry": to_iso(expiry)}
                self._alerts.fire(f"{_EXPIRY}{expiry}", "silent_expiry", heard, message, evidence)
        for expiry in silent - rhythms.keys():
            self._alerts.resolve(f"{_EXPIRY}{expiry}", now)
        self._expiries = rhythms

    def _trades(self, expiry: int) -> bool:
        """Trading ends shortly before the fixing, or the day before if that is in the morning."""
        morning = to_datetime(expiry).astimezone(self._spec.zone).hour < 10
        overnight = morning and self._spec.opens != self._spec.closes
        return expiry - self._book.now > (18 * _HOUR if overnight else _HOUR // 2)

    def _fire_feed(self, last: int, seconds: float) -> None:
        message = f"has had no quote for {seconds:.0f} s"
        self._alerts.fire(FEED, FEED, last, message, {"silent_seconds": round(seconds, 1)})
