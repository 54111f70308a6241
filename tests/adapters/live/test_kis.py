import json
import re
import time
from datetime import date, timedelta
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.support.servers import until
from tests.support.venues.brokers import check_replay, never_closes, prices
from tests.support.venues.kis import SPEC, Kis, book_record, master_file
from tests.support.venues.listener import Listener
from volfeed.adapters.live.kis import adapter, line, rest
from volfeed.adapters.live.kis.master import read_master
from volfeed.adapters.live.registry import parser_for
from volfeed.market.instants import from_iso, to_iso

QUICK = "\nlines = 8\nexpiries = 1\npolls_per_second = 200" + never_closes("KOSPI200")
MASTER = [
    "1|A1|KR4|F 202703| |00000.00|1|2001|KOSPI200",
    "5|B1|KR4|C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
    "6|C1|KR4|P 202703 1,020.0|3|01020.00| |2001|KOSPI200",
]


@pytest.fixture
def venue(monkeypatch):
    monkeypatch.setattr(line, "BETWEEN_FRAMES", 0.005)
    monkeypatch.setattr(line, "_IDLE_SECONDS", 0.01)
    monkeypatch.setattr(Kis, "tick_seconds", 0.03)
    with Kis() as own:
        own.ticks, own.most_polls = [], 10_000
        yield own


def streamed(listener):
    book = listener.book().reindex(columns=["kind", "strike", "reference"])
    return book[book.reference.isna() & (book.strike > 0)]


def polled(listener):
    return [own for own in listener.records if "reference" in own]


def parser(folder, rows=MASTER, contract=""):
    config = f'type = "kis"\napp_key = "***"\napp_secret = "***"\n{contract}'
    feed = Listener(config, folder)
    parse = parser_for(feed.source, feed.settings.spec, feed)
    parse("master", master_file(rows))
    for row in rows:
        parse("register", row.split("|")[1].encode())
    return feed, parse


def test_kis_takes_terms_from_the_master_file_and_not_from_the_code():
    rows = [
        "5|B01703A09|KR4|C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
        "O|CAFCDW952|KR4|위클리M P 2610W1   952.5|3|00952.50| |2001|KOSPI200",
        "D|B05703A09|KR4|미니C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
        "5|B01703A10|KR4|C when|3|01022.50| |2001|KOSPI200",
    ]
    listed, unread = read_master(master_file(rows), SPEC)
    terms = [(own.kind, to_iso(own.expiry)[:10], own.strike) for own in listed]
    assert (terms, unread) == ([("call", "2027-03-11", 1020), ("put", "2026-10-06", 952.5)], 1)


def test_each_step_is_told_bad_frames_cost_nothing_and_a_capture_replays(venue, tmp_path):
    venue.most_lines = 6
    with Listener(venue.config + QUICK, tmp_path) as listener:
        until(lambda: listener.steps.get("subscribe") and len(polled(listener)) > 10)
        before = len(listener.refused)
        for frame in (venue.oversize, venue.garbage, b"\xff{", "[]", '{"header": {}, "body": 1}'):
            venue.do(venue.send_to_all(frame))
        until(lambda: len(listener.refused) >= before + 5)
        count = len(listener.records)
        until(lambda: len(listener.records) > count + 20 and len(streamed(listener)) == 4)
    assert (listener.error, listener.reports, venue.offences) == (None, [], [])
    assert "a frame is over 16 MiB" in listener.refused
    assert prices(listener.book()).items() <= prices(venue.quotes).items()
    assert [own["reference"] for own in polled(listener)][-1] == pytest.approx(venue.level)
    assert [*listener.steps] == ["log in", "list", "connect", "subscribe"]
    assert listener.steps["list"] == "66 options in 1 expiry"
    assert listener.clocks[0] / 1e9 == pytest.approx(time.time(), abs=600)
    check_replay(listener, venue.config, tmp_path)


@pytest.mark.parametrize("bad", [book_record("B1", 1, 2).replace("^2^", "^x^"), "B1^101502^2^2"])
def test_a_bad_record_costs_no_other_and_leaves_no_old_price(bad, tmp_path):
    feed, parse = parser(tmp_path)
    parse("stream", f"0|H0IOASP0|001|{book_record('B1', 1, 2)}".encode())
    records = [bad, book_record("Z9", 5, 6), book_record("C1", 3, 4) + "^0^0"]
    parse("stream", f"0|H0IOASP0|003|{'^'.join(records)}".encode())
    assert [(own["kind"], own.get("bid")) for own in feed.records[1:]] == [
        ("call", None),
        ("put", 3),
    ]
    assert len(feed.refused) == 2


def test_an_invalid_token_is_replaced_but_not_twice_in_a_minute(venue, tmp_path, monkeypatch):
    with Listener(venue.config + QUICK, tmp_path) as listener:
        until(lambda: polled(listener))
    (file,) = tmp_path.glob("kis-token-*.json")
    with Listener(venue.config + QUICK, tmp_path) as listener:
        until(lambda: polled(listener))
        assert venue.tokens == 1
        venue.token = "another program's"
        problem = until(lambda: listener.problems.get("polling"))
        assert "the token was refused: EGW00121 유효하지 않은 token 입니다: Bearer ***" in problem
        assert (json.loads(file.read_text())["token"], venue.tokens) == ("", 1)
        count = len(listener.records)
        until(lambda: len(listener.records) > count + 10)  # the stream goes on
    later = SimpleNamespace(time=lambda: time.time() + 70)
    monkeypatch.setattr(rest, "time", later)
    with Listener(venue.config + QUICK, tmp_path) as again:
        until(lambda: polled(again))
    assert (venue.tokens, listener.error) == (2, None)
    assert [frame for _, frame in listener.frames if b"hush" in frame] == []


def test_a_stale_approval_key_is_replaced_and_the_last_master_file_serves(venue, tmp_path):
    listener = Listener(venue.config + QUICK, tmp_path)
    with listener:
        until(lambda: listener.records)
    venue.approval_key, venue.broken_paths["/master"] = "hush-new", (503, b"")
    with listener:
        assert str(until(lambda: listener.error)).endswith("OPSP0011 invalid approval : ***")
    listener.withdraw()
    with listener:
        until(lambda: len(streamed(listener)))
    assert (
        "the master file cannot be fetched: HTTP 503, so the last one is used" in listener.refused
    )


def test_a_refused_future_is_polled_and_reported_once(venue, tmp_path):
    venue.is_denied = lambda quote: quote["kind"] == "future"
    with Listener(venue.config + QUICK, tmp_path) as listener:
        until(lambda: polled(listener) and listener.reports and len(streamed(listener)) == 6)
    assert listener.reports == ["A1 was refused: OPSP9999 not for ***"]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ({"error_code": "EGW00103", "error_description": "bad hush-key"}, r"EGW00103 bad \*\*\*"),
        (b"<html>Forbidden</html>", "HTTP 403 <html>Forbidden"),
    ],
)
def test_a_refused_login_has_the_venues_words(venue, tmp_path, reply, cause):
    venue.broken_paths["/oauth2/Approval"] = 403, reply
    with Listener(venue.config + QUICK, tmp_path) as listener:
        assert re.match(f"the login was refused: {cause}", str(until(lambda: listener.error)))
    assert listener.error.pause > 60


def test_expiries_are_chosen_by_tenor_however_many_weeklies_come_first(venue, tmp_path):
    days = [date.today() + timedelta(n) for n in range(1, 200)]
    for day in (own for own in days if own.weekday() in (0, 3)):
        week, code = (day.day + 6) // 7, f"C{day:%y%m%d}"
        monthly = (day.weekday(), week) == (3, 2)
        if monthly or day < days[21]:
            kind = "6" if monthly else "O" if day.weekday() == 0 else "M"
            name = f"{day:%Y%m}" if monthly else f"{day:%y%m}W{week}"
            venue.more_rows.append(f"{kind}|{code}|KR4|P {name}|3|00265.00| |2001|KOSPI200")
            venue.by_code[code] = {"kind": "put", "bid": 4.0, "ask": 4.1}
    venue.is_unlisted = lambda quote: quote["strike"] > 0
    with Listener(venue.config + QUICK.replace("expiries = 1", ""), tmp_path) as listener:
        until(lambda: len(streamed(listener)) == 4)
    expiries = sorted(listener.book().query("kind == 'put'").expiry)
    ahead = [(expiry - pd.Timestamp.now("UTC")).days for expiry in expiries]
    assert ahead == pytest.approx([7, 30, 90, 180], abs=22)


@pytest.mark.parametrize(
    ("holidays", "opens"), [("[]", None), ("[2026-07-17]", "2026-07-19T23:45:00Z")]
)
def test_a_holiday_of_the_settings_closes_the_day(venue, tmp_path, monkeypatch, holidays, opens):
    now = from_iso("2026-07-17T01:00:00Z")
    monkeypatch.setattr(adapter, "time", SimpleNamespace(time_ns=lambda: now))
    config = venue.config.replace('"day"', '"auto"')
    listener = Listener(
        f"{config}\n[underlyings.KOSPI200.contract]\nholidays = {holidays}", tmp_path
    )
    listener.rest = (rests := []).append
    with listener:
        until(lambda: rests or "subscribe" in listener.steps)
    assert rests == ([(from_iso(opens) - now) / 1e9] if opens else [])


@pytest.mark.parametrize(
    ("setting", "days"),
    [
        ("", ["2027-03-11", "2026-10-06"]),
        ("holidays = [2027-03-11]\nbusiness_days = [2026-10-05]", ["2027-03-10", "2026-10-05"]),
    ],
)
def test_the_holidays_of_the_settings_move_expiries(tmp_path, setting, days):
    rows = [MASTER[1], "O|C2|KR4|위클리M P 2610W1   952.5|3|00952.50| |2001|KOSPI200"]
    feed, parse = parser(tmp_path, rows, f"[underlyings.KOSPI200.contract]\n{setting}")
    parse("stream", f"0|H0IOASP0|002|{book_record('B1', 1, 2)}^{book_record('C2', 1, 2)}".encode())
    assert [f"{own['expiry']:%F}" for own in feed.records] == days


def test_nothing_is_polled_while_the_market_is_closed(venue, tmp_path):
    closed = [f"{date.today() + timedelta(n)}" for n in range(-1, 3)]
    contract = f"\n[underlyings.KOSPI200.contract]\nholidays = [{', '.join(closed)}]"
    with Listener(f"{venue.config}\nlines = 8{contract}", tmp_path) as listener:
        until(lambda: listener.steps.get("subscribe"))
    assert (venue.polled, venue.tokens) == ([], 0)
