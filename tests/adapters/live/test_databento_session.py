"""What a session makes of the gateway's records, with no socket."""

import math

import pandas as pd
import pytest
import zstandard

from tests.support import real_data
from tests.support.venues import databento as wire
from tests.support.venues.databento import CME, OPRA, SECOND
from tests.support.venues.listener import Listener
from volfeed.adapters.context import Context
from volfeed.adapters.dbn import decoder
from volfeed.adapters.live.databento.subscriptions import Parents
from volfeed.adapters.live.feed import FeedError
from volfeed.adapters.live.registry import parser_for
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.settings import Settings
from volfeed.daemon.ingest.supervisor import Supervisor

NOW = pd.Timestamp("2026-03-02T15:00:30Z").value
FRIDAY = pd.Timestamp("2026-03-20T13:30Z")


def option(number, root="ES", **terms):
    usual = {"kind": "call", "expiry": FRIDAY, "strike": 6000 + number, "exercise": "american"}
    return usual | {"id": number, "root": root, "bid": 1.0, "ask": 2.0} | terms


FUTURE = option(99, kind="future", strike=math.nan)


class Line:
    """A session that has begun. Times are in seconds from its start."""

    def __init__(self, dataset=CME, underlyings=("ES",), more=""):
        self.dataset, self.prefix = dataset, "c" * (dataset == OPRA)
        self.feed = feed = Listener(
            f'type = "databento"\nkey = "k"\ngateway = "127.0.0.1"\ndataset = "{dataset}"\n'
            f"underlyings = {[*underlyings]}\n{more}"
        )
        self.parse = parser_for(feed.source, feed.settings.spec, feed)
        self.send(wire.metadata(dataset), wire.system("Subscription request 0", 1, NOW))

    def send(self, *records):
        self.parse("dbn", b"".join(records))

    def defined(self, *quotes, at=-3600, action="A"):
        return b"".join(wire.definition(q, self.dataset, NOW + at * SECOND, action) for q in quotes)

    def quoted(self, *quotes, at=1, **changed):
        schema = f"{self.prefix}bbo-1s"
        return b"".join(wire.top(own | changed, schema, NOW + at * SECOND) for own in quotes)

    def finished(self, *schemas):
        schemas = schemas or ("definition", f"{self.prefix}bbo-1m", f"{self.prefix}bbo-1s")
        return b"".join(wire.system(f"Finished {own} replay", 3) for own in schemas)

    def beat(self, at):
        self.send(wire.system("Heartbeat", 0, NOW + at * SECOND))

    def live(self, *quotes):
        self.send(self.defined(*quotes), self.finished())
        return self

    def heard(self, *fields):
        """Since the last time of asking."""
        records, self.feed.records = self.feed.records, []
        return [tuple(map(own.get, fields)) for own in records]


def test_each_root_of_opra_has_its_own_fixing_and_exercise():
    line = Line(OPRA, ["SPX", "VIX", "OEX", "ES", "BRK.B"])
    half_day = pd.Timestamp("2026-11-27T18:00Z")
    roots = ["SPX", "SPXW", "VIXW", "OEX", "ES", "BRKB", "ES1", "MSFT"]
    quotes = [*map(option, range(8), roots), option(9, "SPXW", expiry=half_day)]
    line.live(*quotes).send(line.quoted(*quotes))
    close = pd.Timestamp("2026-03-20T20:00Z")
    assert sorted(line.heard("strike", "underlying", "expiry", "exercise", "source")) == [
        (6000, "SPX", FRIDAY, "european", "databento"),
        (6001, "SPX", close, "european", "databento"),
        (6002, "VIX", FRIDAY, "european", "databento"),
        (6003, "OEX", close, "american", "databento"),
        (6004, "ES", close, "american", "databento"),
        (6005, "BRK.B", close, "american", "databento"),
        (6006, "ES", close, "american", "ES1-adjusted"),
        (6009, "SPX", half_day, "european", "databento"),
    ]
    assert (line.feed.markets["ES"], line.feed.markets["SPX"]) == ("us-stock", "us-index")
    assert line.feed.problems == {"listing": "OPRA.PILLAR lists nothing under VIX.OPT"}


def test_cmes_roots_come_under_their_future_with_their_own_styles():
    line, close = Line(CME, ["ES", "GC"]), pd.Timestamp("2026-03-09T20:00Z")
    quotes = [
        option(1, exercise=None),
        option(2, "E2A", expiry=close, exercise=None),
        option(3, "EW3", expiry=close, exercise="american"),
        option(4, "OG", expiry=close),
        option(5, kind="spread", symbol="UD:1V: VT 1"),
        FUTURE | {"id": 6, "root": "GC"},
        FUTURE,
    ]
    line.live(*quotes).send(line.quoted(*quotes))
    assert line.heard("underlying", "strike", "expiry", "exercise") == [
        ("ES", 6001, FRIDAY, "american"),
        ("ES", 6002, close, "european"),
        ("ES", 6003, close, "american"),
        ("ES", None, FRIDAY, None),
        ("GC", 6004, close, "american"),
    ]
    assert (line.feed.refused, line.feed.reports, line.feed.markets["GC"]) == ([], [], "future")


def test_what_is_asked_for():
    feed = Line(CME, ["ES", "CL", "ZS", "SI"], 'roots = { SI = ["SO"] }').feed
    asked = Parents(feed.source, feed.settings.spec).subscriptions(NOW)
    minute = NOW - 30 * SECOND
    starts = {"definition": 0, "bbo-1m": minute - 900 * SECOND, "bbo-1s": minute}
    assert {own.schema: own.start for own in asked} == starts
    symbols = {*asked[0].symbols}
    assert symbols >= {"ES.OPT", "EW.OPT", "EW4.OPT", "E5D.OPT", "LO.OPT", "OZS.OPT", "SO.OPT"}
    assert [own for own in symbols if own.endswith("FUT")] == ["ES.FUT"]
    assert feed.source.model_copy(update={"gateway": None}).host == "glbx-mdp3.lsg.databento.com"


def test_nothing_is_put_until_the_replays_end_or_are_overdue():
    line, one, two = Line(), option(1), option(2)
    line.send(line.quoted(one, at=-20), line.quoted(one, two, at=-600, bid=0.5))
    line.send(line.defined(one, FUTURE), line.finished("bbo-1s", "bbo-1m"))
    for _ in range(180):
        line.send(line.quoted(one, at=-20))
        line.parse("second", b"%d" % NOW)
    assert (line.heard(), line.feed.steps) == ([], {})
    line.send(line.defined(two))
    line.parse("second", b"%d" % NOW)
    assert line.heard("strike", "bid") == [(6002, 0.5), (6001, 1.0)]


def test_a_replay_whose_end_is_not_announced_is_over_once_only_live_quotes_come():
    line, one = Line(), option(1)
    line.send(line.defined(one, FUTURE), line.quoted(one, at=-600, bid=0.5))
    for second in range(3):
        assert line.heard() == []
        line.send(line.quoted(one, at=second))
        line.parse("second", b"%d" % NOW)
    assert line.heard("strike", "bid") == [(6001, 1.0)]


def test_opra_does_not_wait_for_definitions_and_takes_no_id_from_yesterdays():
    line, one, two = Line(OPRA, ["SPY"]), option(1, "SPY"), option(2, "SPY")
    line.send(wire.mapping(one, OPRA, NOW), line.quoted(one), line.finished("cbbo-1s", "cbbo-1m"))
    assert line.heard("strike") == [(6001,)]
    line.send(line.defined(two | {"id": 1}, one | {"id": 3}, at=-80_000), line.quoted(one, at=2))
    assert line.heard("strike") == [(6001,)]


def test_a_quote_older_than_its_contracts_last_is_dropped_but_a_wild_time_blocks_none():
    line, one, two = Line().live(option(1), option(2), FUTURE), option(1), option(2)
    line.send(line.quoted(one, at=5), line.quoted(one, two, at=3), line.quoted(one, at=5, bid=1.5))
    line.send(line.quoted(one, two, at=4, bid=1.2))
    assert line.heard("strike", "bid") == [(6001, 1.0), (6002, 1.0), (6001, 1.5), (6002, 1.2)]
    line.send(line.quoted(one, at=10**6))
    line.send(line.quoted(one, at=6, bid=1.7))
    assert line.heard("bid")[-1] == (1.7,)


def test_ids_change_within_a_chunk_and_an_old_one_is_not_taken_for_its_contract():
    one, two = option(1), option(2)
    line = Line().live(one, two, FUTURE)
    line.send(
        line.quoted(one, two),
        line.defined(two | {"id": 1}, at=2),
        line.quoted(two | {"id": 1}, at=3, bid=1.2),
        line.quoted(one | {"id": 2}, at=3, bid=1.1),
    )
    assert line.heard("strike", "bid") == [(6001, 1.0), (6002, 1.0), (6002, 1.2)]
    line.send(line.defined(one | {"id": 2}, at=4))
    assert line.heard("strike", "bid") == [(6001, 1.1)]


def test_a_changed_or_deleted_contract_is_withdrawn_and_a_repeated_one_is_not():
    one, two, three = quotes = [option(n) for n in (1, 2, 3)]
    line, moved = Line().live(*quotes, FUTURE), FRIDAY - pd.Timedelta(days=1)
    line.send(line.quoted(*quotes), line.defined(one | {"expiry": moved}, three, at=2, action="M"))
    line.send(line.defined(two, at=2, action="D"), line.quoted(*quotes, at=3))
    assert line.heard("strike", "expiry", "ttl_seconds")[3:] == [
        (6001, FRIDAY, 0),
        (6002, FRIDAY, 0),
        (6001, moved, None),
        (6003, FRIDAY, None),
    ]


def test_quotes_wait_for_a_definition_in_bounded_memory_and_not_for_ever(monkeypatch):
    monkeypatch.setattr(decoder, "MOST_HELD", 8)
    line = Line().live(option(1), FUTURE)
    for at in range(1, 10):
        line.send(line.quoted(option(2), option(3), at=at, bid=at / 10))
    line.send(line.defined(option(2), at=10))
    bids = line.heard("bid")
    assert (len(bids) <= 4, bids[-1], line.feed.refused) == (True, (0.9,), [])
    line.beat(80)
    assert line.feed.refused == ["instrument 3 is quoted but not defined"]
    line.send(line.quoted(*map(option, range(10, 30)), at=81))
    assert line.feed.refused[1] == "instrument 10 is quoted but not defined, and so are 13 more"


def test_empty_sides_undefined_times_and_open_interest():
    line, one = Line(), option(1, open_interest=1234)
    line.send(wire.interest(one, NOW), wire.interest(one | {"open_interest": 5}, NOW, wire.VOLUME))
    zero = bytearray(line.quoted(one, at=2))
    zero[56:64] = bytes(8)
    line.live(one, FUTURE).send(line.quoted(one, bid=0), zero, wire.top(one, "bbo-1s", 2**64 - 1))
    heard = line.heard("bid", "bid_size", "ask", "last", "open_interest")
    assert heard == [(None, None, 2.0, None, 1234), (1.0, 10, None, None, 1234)]
    assert line.feed.refused == ["a quote has no time"]


@pytest.mark.parametrize(
    "bad",
    [
        wire.definition(option(7, strike=math.nan), CME, NOW),
        wire.definition(option(7, "E S?"), CME, NOW),
        wire.definition(option(7), CME, NOW).replace(b"C6007", b"\xff6007"),
    ],
    ids=["no strike", "no root", "no text"],
)
def test_a_senseless_definition_is_counted_and_costs_no_other(bad):
    line = Line().live(option(1), option(2), FUTURE)
    line.send(line.quoted(option(1)), bad, line.quoted(option(2)))
    assert (line.heard("strike"), len(line.feed.refused)) == ([(6001,), (6002,)], 1)


@pytest.mark.parametrize("size", [7, 10**7])
@pytest.mark.parametrize("bad", [wire.Databento.garbage, bytes(3)], ids=["unknown", "no length"])
def test_damage_ends_the_session_after_the_quotes_before_it(bad, size):
    line = Line().live(option(1), option(2), FUTURE)
    data = line.quoted(option(1)) + bad + line.quoted(option(2))
    with pytest.raises(FeedError, match="a record is damaged"):
        [line.send(data[start : start + size]) for start in range(0, len(data), size)]
    with pytest.raises(FeedError, match="a record is damaged"):
        line.send(line.quoted(option(2)))
    assert line.heard("strike") == [(6001,)]


def test_after_a_skip_each_option_is_in_doubt_until_it_is_quoted():
    line = Line().live(option(1), option(2), FUTURE)
    line.send(line.quoted(option(1), option(2), FUTURE))
    line.heard()
    skip = wire.error("Skipped 9 records", 7)
    line.send(skip, line.quoted(option(2), at=2), skip)
    assert line.heard("strike", "tied") == [(6001, True), (6002, True), (6002, False), (6002, True)]
    assert line.feed.problems == {"skipped": "the gateway says: Skipped 9 records (error 7)"}
    line.beat(15)
    assert line.feed.problems == {}


@pytest.mark.parametrize("code", [1, 2, 3, 5, 6, 8])
def test_a_fatal_error_ends_the_session(code):
    with pytest.raises(FeedError, match=rf"the gateway says: No more \(error {code}\)"):
        Line().send(wire.error("No more", code))


def test_a_root_that_does_not_resolve_is_trouble_only_if_it_should():
    line = Line(CME, ["ES", "CL"])
    line.send(*(wire.error(f"Unknown: {root}.OPT", 4) for root in ("E5A", "LO", "LO5")))
    line.live(option(1), FUTURE)
    said = "GLBX.MDP3 lists nothing under LO.OPT; the gateway says: Unknown: LO.OPT"
    assert line.feed.problems == {"listing": said}
    line.send(line.defined(option(2, "LO"), at=5))
    line.beat(70)
    assert line.feed.problems == {}
    with pytest.raises(FeedError, match=r"lists nothing under OZS\.OPT, ZS\.OPT$"):
        Line(CME, ["ZS"]).live()


def test_the_supervisor_hears_packed_options_and_knows_a_stocks_hours():
    line = Line(CME)
    supervisor = Supervisor(line.feed.source, None, line.feed.settings)
    line.feed.put_parsed = supervisor.put_parsed
    line.live(option(1), FUTURE).send(line.quoted(option(1)))
    heard_at = supervisor._heard_at
    line.send(line.quoted(FUTURE), wire.error("Skipped", 7))
    assert (supervisor._status()["state"], supervisor._heard_at) == ("live", heard_at)
    assert [*map(len, supervisor._buffer.take().batches)] == [3]

    feed, night = Line(OPRA, ["AAPL"]).feed, pd.Timestamp("2026-03-03T03:00Z").value
    schedule = Supervisor(feed.source, None, feed.settings)._schedule
    schedule.add(feed.source.markets, night)
    assert schedule.owed_for(night, 60) is None


def test_the_makers_recording_of_a_live_session():
    line = Line().live(option(1), FUTURE)
    with zstandard.open(real_data.path("wire/databento-glbx-live.dbn.zst")) as file:
        data = file.read()
    line.send(data[8 + int.from_bytes(data[4:8], "little") :])
    quote = pd.Timestamp("2024-12-20T14:30Z"), 4746, 4756, 1768
    assert quote in line.heard("expiry", "bid", "ask", "open_interest")
    assert line.feed.refused == []


def test_the_supervisor_keeps_the_structures_and_faults_among_packed_quotes():
    feed, context = Line().feed, Context(Settings().spec, "desk", "SPX", "2026-03-02")
    straddle = {"code": "STRD", "strikes": [6000], "expiries": ["2026-03-20"], "bid": 9, "ask": 10}
    parsed = parse_messages([straddle | {"kind": "structure"}, {"kind": "swap"}], context)
    (supervisor := Supervisor(feed.source, None, feed.settings)).put_parsed(parsed)
    waiting = supervisor._buffer.take()
    (sent,), (kept,) = parsed.batches, parse_messages(waiting.records, context).batches
    assert repr(kept.structures) == repr(sent.structures)
    assert (waiting.faults.total(), supervisor._state) == (1, "connecting")
