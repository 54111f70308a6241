"""Feeds and expiries that have gone quiet for longer than is usual for them."""

from collections.abc import Mapping
from dataclasses import dataclass

from volfeed.assessment.snapshot import RESTLESS, Snapshot
from volfeed.engine import Engine
from volfeed.market.instants import SECOND, to_iso
from volfeed.market.trading_hours import TradingHours
from volfeed.monitors.open_alerts import Alert, OpenAlerts

_FEED, _LATE, _OPTIONS = "silent_feed", "late_feed", "silent_options"
_EXPIRY = "silent_expiry|"
_LEAST_GAPS = 5
_FEW_GAPS = 2, 5.0  # the gaps that show the options' rhythm; and so many usual ones are a silence
_UNKNOWN_PATIENCE = 1800.0  # seconds, until the usual gap is known
_LONGEST_STEP = 60.0  # seconds: while the whole feed is silent, no one part of it is to blame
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
        self.usual = self.usual or gap
        self.usual += (gap - self.usual) * (0.3 if gap > self.usual else 0.02)

    def patience(self, least: float) -> float:
        return max(least, 20 * self.usual if self.gaps >= _LEAST_GAPS else _UNKNOWN_PATIENCE)


class StalenessMonitor:
    def __init__(self, engine: Engine, hours: TradingHours, alerts: OpenAlerts) -> None:
        self._engine, self._book, self._hours, self._alerts = engine, engine.book, hours, alerts
        self._least = engine.settings.drift.expiry_silence_seconds
        self._longest = int(engine.settings.filter.source_gap_seconds * SECOND)
        self._expiries: dict[int, _Rhythm] = {}
        self._feed, self._options = _Rhythm(), _Rhythm()
        self._reviewed = 0

    @property
    def silent_expiries(self) -> frozenset[int]:
        if _OPTIONS in self._alerts.open:
            return frozenset(self._engine.solutions)
        names = (key for key in self._alerts.open if key.startswith(_EXPIRY))
        return frozenset(int(key.removeprefix(_EXPIRY)) for key in names)

    @property
    def lateness(self) -> dict[str, float]:
        """The seconds by which each source lags, as the open alert has them."""
        return dict(self._alerts.open.get(_LATE, {}).get("lag_seconds", {}))

    def is_stale(self, alert: Alert) -> bool:
        """Return whether the quotes behind an alert of a trade have stopped, or come late."""
        stale = (own for own in self._alerts.open.values() if own["type"] == "stale")
        return any(own.get("expiry", alert["expiry"]) == alert["expiry"] for own in stale)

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

    def review(self, snapshot: Snapshot) -> None:
        """Look for options that have stopped: all of them, or one expiry's while others trade.

        Quotes may rightly stand still, if they are wide and the level has stayed within them.
        """
        book, now = self._book, self._book.now
        if now - self._reviewed < SECOND and _OPTIONS not in self._alerts.open:
            return
        step = min((now - self._reviewed) / SECOND, max(_LONGEST_STEP, self._options.usual))
        self._options.silent += step
        self._reviewed, quoted_at, last = now, book.quoted_at, self._options.heard
        heard = max([0, *quoted_at.values(), *(own.time for own in book.structures.values())])
        if heard > last:
            gap = (heard - last) / SECOND if last else 0.0
            self._options.hear(heard, min(gap, _UNKNOWN_PATIENCE))
            if to_iso(heard) != self._alerts.open.get(_OPTIONS, {}).get("since"):  # as on a restart
                self._alerts.resolve(_OPTIONS, now)
            self._review_expiries(quoted_at, min(gap, _LONGEST_STEP), snapshot)
            return
        known, confirmation = self._options.gaps > _FEW_GAPS[0], snapshot.findings.confirmation
        patience = _FEW_GAPS[1] * max(self._options.usual, 1.0) if known else self._least
        restless = max(confirmation.overtaken, confirmation.tight * known) > RESTLESS
        overdue = self._options.silent > patience
        if restless and overdue and self._is_owed(max(self._engine.solutions), heard, patience):
            silence = (now - heard) / SECOND
            message = f"has had no option quote for {silence:.0f} s, while its underlying ticks on"
            self._alerts.fire(
                _OPTIONS, _FEED, heard, message, {"silent_seconds": round(silence, 1)}
            )

    def _review_expiries(
        self, quoted_at: Mapping[int, int], step: float, snapshot: Snapshot
    ) -> None:
        book, now, silent, rhythms = self._book, self._book.now, self.silent_expiries, {}
        for expiry in (expiry for expiry in self._engine.solutions if expiry in quoted_at):
            heard = quoted_at[expiry]
            rhythm = rhythms[expiry] = self._expiries.get(expiry) or _Rhythm(heard)
            rhythm.silent += step
            if heard > rhythm.heard:
                rhythm.hear(heard, min(rhythm.silent, _UNKNOWN_PATIENCE / 20))
                self._alerts.resolve(f"{_EXPIRY}{expiry}", now)
            elif expiry in silent and now - heard > self._longest:
                book.withdraw_expiry(expiry)  # or it would hold the surface stale until it expired
            elif (
                rhythm.silent > (most := rhythm.patience(self._least))
                and expiry in snapshot.restless
                and self._is_owed(expiry, heard, most)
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
