"""Two weeks of a built-in market, through the real stages and a real server, on an injected clock.

The hours are written out here, apart from the product's table. Each market gets one more holiday
and a half day by its settings, since no real fortnight has all that is to be tried.
"""

import gc
import json
import threading
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import psutil
from scipy.special import ndtr

from volfeed.config.settings import Settings
from volfeed.config.venues import LiveSource
from volfeed.daemon.ingest.schedule import Schedule
from volfeed.daemon.stages import filter as screening
from volfeed.daemon.stages.calibrator import stage as calibrator
from volfeed.market.quotes import Batch, Kind, Parsed, blank_records, joined
from volfeed.publishing.web.prometheus import Scraper
from volfeed.store.connection import Store
from volfeed.store.keys import EntryId
from volfeed.store.lease import Lease
from volfeed.store.producer import Producer
from volfeed.store.published import Published

DAY, YEAR = 86_400, 365 * 86_400


class Venue(NamedTuple):
    zone: str
    first: str  # a Saturday
    day: str  # its hours
    night: str
    fixing: str
    roll: str  # the front future's expiry
    closed: tuple[str, ...] = ()  # real holidays
    rate: float = 0.03


VENUES = {
    "KOSPI200": Venue(
        "Asia/Seoul", "02-28", "08:45-15:45", "18:00-06:00", "15:30", "03-12", ("03-02",)
    ),
    "SPX": Venue("America/New_York", "03-07", "09:30-17:00", "20:15-09:25", "09:30", "03-20"),
    "SX5E": Venue(
        "Europe/Berlin", "03-21", "09:00-17:30", "", "12:00", "03-27", ("04-03", "04-06")
    ),
    "NIKKEI225": Venue(
        "Asia/Tokyo", "03-07", "08:45-15:45", "17:00-06:00", "09:00", "03-13", ("03-20",)
    ),
    "HSCEI": Venue(
        "Asia/Hong_Kong",
        "03-21",
        "09:15-12:00 13:00-16:30",
        "17:15-03:00",
        "16:00",
        "03-30",
        ("04-03", "04-06", "04-07"),
        0.0,
    ),
    "ES": Venue("America/Chicago", "03-07", "17:00-16:00", "", "15:00", "03-20", rate=0.0),
    "BTC": Venue("UTC", "03-21", "", "", "08:00", "03-27", rate=0.0),
    "ETH": Venue("UTC", "03-21", "", "", "08:00", "03-27", rate=0.0),
}

# Each is what goes wrong, whether from an open, and the alert that it must raise.
OUTAGES = [
    ("silent", False, "silent_feed"),
    ("late", True, "late_feed"),
    ("one time", False, "late_feed"),
    ("future alone", True, "silent_feed"),
    ("one expiry", False, "silent_expiry"),
    ("silent", True, "silent_feed"),
    ("silent", False, "silent_feed"),
    ("silent", True, "silent_feed"),
    ("one time", False, "late_feed"),
    ("silent", True, "silent_feed"),
]
ALWAYS_OPEN = {"late": "one time", "future alone": "silent"}  # what takes their place there


class Calendar:
    def __init__(self, name):
        self.name, self.venue = name, VENUES[name]
        self.first = date.fromisoformat(f"2026-{self.venue.first}")
        self.holiday, self.half_day = self.first + timedelta(4), self.first + timedelta(10)
        self.days = [self.first + timedelta(n) for n in range(-1, 21)]
        self.start, self.roll = self.at(self.first, "12:00"), self.fixing(f"2026-{self.venue.roll}")
        self.sessions = [own for day in self.days for own in self._sessions(day)]

    def at(self, day, clock):
        return datetime.combine(
            day, time.fromisoformat(clock), ZoneInfo(self.venue.zone)
        ).timestamp()

    def fixing(self, day):
        return self.at(date.fromisoformat(str(day)), self.venue.fixing)

    def trades(self, day):
        return day.weekday() < 5 and day != self.holiday and f"{day:%m-%d}" not in self.venue.closed

    def last_trade(self, expiry):
        """A series that fixes in the morning stops on the afternoon before."""
        if not self.venue.day or self.venue.fixing > "10":
            return expiry - 600 * (self.name == "KOSPI200")
        eve = datetime.fromtimestamp(expiry, ZoneInfo(self.venue.zone)).date() - timedelta(1)
        return self.at(eve, "15:45" if self.name == "NIKKEI225" else "16:15")

    def _sessions(self, day):
        venue, after = self.venue, day + timedelta(1)
        if not venue.day:
            yield self.at(day, "00:00"), self.at(after, "00:00")
        for hours in venue.day.split() if self.trades(day) else ():
            opens, closes = hours.split("-")
            start = self.at(day - timedelta(opens > closes), opens)
            if start < (end := self.at(day, "12:00" if day == self.half_day else closes)):
                yield start, end
        tonight = self.trades(day) and day != self.half_day
        if self.name == "KOSPI200":
            tonight &= self.trades(after) or day.weekday() == 4
        if venue.night and (self.trades(after) if self.name == "SPX" else tonight):
            opens, closes = venue.night.split("-")
            yield self.at(day, opens), self.at(after, closes)


class Market:
    """Weekly expiries, listed four weeks ahead, and strikes that are added as the level moves."""

    def __init__(self, calendar):
        self._calendar, self._random = calendar, np.random.default_rng(1)
        self._level, self._time, self._strikes = 1000.0, calendar.start, {}
        weekday = date.fromisoformat(f"2026-{calendar.venue.roll}")
        self._expiries = [calendar.fixing(weekday + timedelta(weeks=n)) for n in range(-2, 8)]
        self._expiries += [calendar.roll + 91 * DAY]

    def quotes(self, now):
        """The future first. Some feeds keep the front one to its end, and some drop it early."""
        calendar, rate = self._calendar, self._calendar.venue.rate
        move = 0.2 * np.sqrt(min(now - self._time, DAY) / YEAR) * self._random.standard_normal()
        self._level, self._time = self._level * np.exp(move + rate * (now - self._time) / YEAR), now
        early = 1 if calendar.name in ("KOSPI200", "SPX", "HSCEI") else 2 * DAY
        future = blank_records(1)
        future["kind"], future["strike"] = Kind.FUTURE, 0.0
        future["expiry"] = at = int(calendar.roll + 91 * DAY * (now > calendar.roll - early))
        price = self._level * np.exp(rate * (at - now) / YEAR)
        future["bid"], future["ask"] = price - 0.05, price + 0.05
        listed = [
            at for at in self._expiries[:-1] if now < calendar.last_trade(at) < now + 28 * DAY
        ]
        records = joined(
            [future, *(self._options(at, now) for at in (*listed, self._expiries[-1]))]
        )
        records["expiry"] *= 10**9
        records["bid_size"] = records["ask_size"] = 10.0
        return records

    def _options(self, expiry, now):
        years, rate = (expiry - now) / YEAR, self._calendar.venue.rate
        forward, strikes = (
            self._level * np.exp(rate * years),
            self._strikes.setdefault(expiry, set()),
        )
        step = 10 if expiry < self._expiries[-1] else 25
        strikes.update(step * (round(forward / step) + n) for n in range(-8, 8))
        strike, side = np.tile(sorted(strikes), 2), np.repeat([1, -1], len(strikes))
        sd = (0.2 - 0.03 * np.tanh(np.log(strike / forward) / 0.3)) * np.sqrt(years)
        d1 = np.log(forward / strike) / sd + sd / 2
        price = side * (forward * ndtr(side * d1) - strike * ndtr(side * (d1 - sd)))
        coin = not self._calendar.venue.day
        unit, half = 1 / forward if coin else np.exp(-rate * years), 0.1 + 0.01 * price
        records = blank_records(len(strike))
        records["expiry"], records["kind"], records["strike"] = expiry, side < 0, strike
        records["bid"] = np.where(price > half, unit * (price - half), np.nan)
        records["ask"], records["coin"] = unit * (price + half), coin
        records["american"] = self._calendar.name == "ES"
        return records


class Outage(NamedTuple):
    what: str
    rule: str
    start: float
    end: float


def planted(calendar, step):
    """About one a day. Those from an open come after a break of over an hour."""
    outages, never_closes = [], not calendar.venue.day
    for n, (what, from_open, rule) in enumerate(OUTAGES):
        what = ALWAYS_OPEN.get(what, what) if never_closes else what
        length = 24 * max(step, 60) if what == "one expiry" else 4 * step
        earliest = calendar.start + 2.5 * DAY + n * 18 * 3600
        earliest = max(earliest, outages[-1].end + 3 * step if outages else 0)
        for before, (opens, closes) in pairwise(calendar.sessions):
            start = opens if from_open else max(earliest, opens + 3600) // step * step
            rested = never_closes or not from_open or opens >= before[1] + 3600
            if rested and start >= earliest and start + length + step < closes:
                outages.append(Outage(what, rule, start, start + length))
                break
    return outages


class Clocked(Store):
    clock = 0.0

    def now(self):
        return self.clock


class Pipeline:
    def __init__(self, url, name, settings):
        self.store, self.name, never = Clocked(url, "volfeed"), name, threading.Event()
        self.published, self._after = Published(self.store), EntryId()
        self._producer = Producer(self.store, settings, never, 5)
        stages = screening.stage(settings), calibrator.stage(settings, calibrator.Process(never))
        leases = [Lease(self.store, name, s.stream, s.group, DAY).acquire("one") for s in stages]
        self._stages = [(own, stage.open(own)) for own, stage in zip(leases, stages, strict=True)]

    def step(self, now, records):
        """Return the alerts that fire."""
        self.store.clock = now
        if len(records):
            self._producer.put(Parsed([Batch(self.name, records, ("feed",))], []), "feed")
        for lease, handler in self._stages:
            for entries in self.store.take(lease.group, [lease.keys(lease.stream)], 0, 9).values():
                handler.take(lease.admit(entries))
            handler.tick()
        entries = self.store.between(self.store.keys(self.name)("alerts"), self._after, None, 999)
        self._after = entries[-1].id if entries else self._after
        alerts = (json.loads(entry.fields[b"json"]) for entry in entries)
        return [alert for alert in alerts if alert["state"] == "firing"]

    def sizes(self):
        gc.collect()
        samples = (own for family in Scraper(self.published).collect() for own in family.samples)
        return {
            "keys": self.store.client.dbsize(),
            "label sets": len({(own.name, *own.labels.values()) for own in samples}),
            "objects": len(gc.get_objects()),
            "resident MB": psutil.Process().memory_info().rss >> 20,
            "Redis kB": self.store.client.info("memory")["used_memory"] >> 10,
        }


class Report(NamedTuple):
    found: list[float | None]  # the seconds that each outage's alert took
    false_alerts: list[str]
    wrong: list[str]  # states of the surface, or of the connection, that were not the true ones
    sizes: list[dict[str, int]]  # at the end of each week


def fortnight(url, name, step):
    """`step` is the seconds between quotes, and `stale_seconds` is half as much again."""
    calendar, patience = Calendar(name), 1.5 * step
    contract = {
        "holidays": [calendar.holiday],
        "half_days": [calendar.half_day],
        "half_day_closes": "12:00",
    }
    settings = Settings(
        stale_seconds=patience,
        annealing={"enabled": False},
        redis={"max_stream_quotes": 20_000},
        underlyings={name: {"contract": contract}},
    )
    market, outages, pipeline = (
        Market(calendar),
        planted(calendar, step),
        Pipeline(url, name, settings),
    )
    schedule = Schedule(LiveSource(name="feed"), settings.spec)
    schedule.add([name], int(calendar.start * 1e9))
    report, quoted_at = Report([None] * len(outages), [], [], []), calendar.start
    for now in np.arange(calendar.start, calendar.start + 14 * DAY + 1, step).tolist():
        opens = next(own[0] for own in calendar.sessions if own[1] > now)
        closed_at = max((own[1] for own in calendar.sessions if own[1] <= now), default=0)
        outage = next((own for own in outages if own.start <= now < own.end), None)
        fired = []
        for at, records in _sent(market, now, step, opens, closed_at, outage):
            fired += pipeline.step(at, records)
            quoted_at = at if len(records) > 1 else quoted_at
        for alert in fired:
            if outage is None:
                report.false_alerts.append(f"{alert['since']} {alert['message']}")
            elif alert["rule"] == outage.rule and report.found[outages.index(outage)] is None:
                report.found[outages.index(outage)] = now - outage.start
        summary, owed = (
            pipeline.published.summary(name),
            schedule.owed_for(int(now * 1e9), max(now - quoted_at, 0)),
        )
        if told := _untruth(summary, now, opens, now - quoted_at > patience, outage, fired, owed):
            report.wrong.append(
                f"{datetime.fromtimestamp(now, ZoneInfo(calendar.venue.zone))}: {told}"
            )
        if now > calendar.start and (now - calendar.start) % (7 * DAY) == 0:
            report.sizes.append(pipeline.sizes())
    return report


def _sent(market, now, step, opens, closed_at, outage):
    """What the feed sends, and when. The future outlasts each close by a quarter of an hour."""
    what = outage and outage.what
    if what == "silent" or (now < opens and now >= closed_at + 900):
        return [(now, blank_records(0))]
    records = market.quotes(now)
    stamp = {"late": now - max(1200, 2 * step), "one time": outage and outage.start - step}.get(
        what, now
    )
    records["time"] = int(stamp) * 10**9
    if now < opens or what == "future alone":
        records = records[:1]
    elif what == "one expiry":
        records = records[(records["expiry"] != records["expiry"][-1]) | (records["strike"] == 0)]
    elif now < opens + step and closed_at < opens and not what:  # an open takes some seconds
        rest = records[1::2].copy()
        rest["time"] += 5 * 10**9
        return [(now, records[::2].copy()), (now + 5, rest)]
    return [(now, records)]


def _untruth(summary, now, opens, silent, outage, fired, owed):
    if owed and (now < opens or not outage):
        return f"the connection has owed a quote for {owed} s"
    if summary is None:
        return None if now < opens else "there is no surface"
    session, status = summary["session"], summary["status"]
    if now < opens:
        told = session["state"], datetime.fromisoformat(session["opens_at"]).timestamp()
        return (
            None
            if told == ("closed", opens) and (status == "stale") >= silent
            else (status, session)
        )
    if outage:
        found = any(alert["rule"] == outage.rule for alert in fired)
        return status if found and status != "stale" else None
    return None if (status, session["state"]) == ("live", "open") else (status, session)
