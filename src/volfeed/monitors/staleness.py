"""Feeds and expiries that have gone quiet for longer than is usual for them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from volfeed.engine import Engine
from volfeed.market.instants import SECOND, to_iso
from volfeed.market.trading_hours import TradingHours
from volfeed.monitors.open_alerts import OpenAlerts

_FEED, _LATE = "silent_feed", "late_feed"
_EXPIRY = "silent_expiry|"
_LEAST_GAPS = 5
_UNKNOWN_PATIENCE = 1800.0  # seconds, until the usual gap is known
_LONGEST_STEP = 60.0  # seconds: while the whole feed is silent, no one expiry is to blame
_WINDING_DOWN = 1800 * SECOND  # before its last trade, in which an expiry may well go quiet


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
    def __init__(self, engine: Engine, hours: TradingHours, alerts: OpenAlerts) -> None:
        self._book, self._hours, self._alerts = engine.book, hours, alerts
        self._least = engine.settings.drift.expiry_silence_seconds
        self._longest = int(engine.settings.filter.source_gap_seconds * SECOND)
        self._expiries: dict[int, _Rhythm] = {}
        self._feed = _Rhythm()
        self._reviewed = 0

    @property
    def silent_expiries(self) -> frozenset[int]:
        names = (key for key in self._alerts.open if key.startswith(_EXPIRY))
        return frozenset(int(key.removeprefix(_EXPIRY)) for key in names)

    @property
    def lateness(self) -> dict[str, float]:
        """The seconds by which each source lags, as the open alert has them."""
        return dict(self._alerts.open.get(_LATE, {}).get("lag_seconds", {}))

    def feed_silent(self, since: int, seconds: float, advice: str = "") -> None:
        message = f"has had no quote for {seconds:.0f} s{advice}"
        self._alerts.fire(_FEED, _FEED, since, message, {"silent_seconds": round(seconds, 1)})

    def feed_heard(self) -> None:
        self._alerts.resolve(_FEED, self._book.now)

    def feed_late(self, lags: Mapping[str, float], now: int) -> None:
        """`lags` has the seconds of each source that is late, and so ends the alert if empty."""
        if not lags:
            self._alerts.resolve(_LATE, now)
            return
        source, lag = max(lags.items(), key=lambda pair: pair[1])
        message = f"has quotes from {source!r} that are {lag:.0f} s old when they arrive"
        evidence = {"lag_seconds": {name: round(own, 1) for name, own in lags.items()}}
        self._alerts.fire(_LATE, _LATE, now, message, evidence)

    def note_recorded_step(self, least: float) -> None:
        """In a recording a silence shows only once it is over."""
        last, now = self._feed.heard, self._book.now
        gap = (now - last) / SECOND if last else 0.0
        patience = self._feed.patience(least)
        if self._feed.gaps < _LEAST_GAPS or gap <= patience:
            self._feed.hear(now, gap)
            return
        self._feed.heard = now
        if self._hours.time_missed(last, now) > patience * SECOND:
            self.feed_silent(last, gap)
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
            elif expiry in silent and now - heard > self._longest:
                book.withdraw_expiry(expiry)  # or it would hold the surface stale until it expired
            elif rhythm.silent > (most := rhythm.patience(self._least)) and self._is_owed(
                expiry, heard, most
            ):
                message = f"{to_iso(expiry)[:10]}: no quote for {(now - heard) / SECOND:.0f} s"
                evidence = {"expiry": to_iso(expiry)}
                self._alerts.fire(f"{_EXPIRY}{expiry}", "silent_expiry", heard, message, evidence)
        for expiry in silent - rhythms.keys():
            self._alerts.resolve(f"{_EXPIRY}{expiry}", now)
        self._expiries = rhythms

    def _is_owed(self, expiry: int, heard: int, seconds: float) -> bool:
        """Whether it has been trading for this long since it was heard."""
        now, hours = self._book.now, self._hours
        since = hours.due_since(heard, now)
        overdue = since is not None and now - since > seconds * SECOND
        return overdue and now < hours.last_trade(expiry) - _WINDING_DOWN
