import json
import re
import subprocess
import sys
import time

import pytest

from tests.support.programs import ROOT, program
from tests.support.servers import until
from tests.support.venues.brokers import check_replay, prices, simulated
from tests.support.venues.fix import Fix, framed, naming
from tests.support.venues.listener import Listener
from volfeed.adapters.live import backoff
from volfeed.adapters.live.fix import adapter, connection, wire
from volfeed.errors import InputError

DAMAGES = {
    "checksum": lambda frame: frame.replace(b"270=", b"270=1", 1),
    "cut": lambda frame: frame[:70],
    "length": lambda frame: frame.replace(b"\x019=", b"\x019=99", 1),
    "start": lambda frame: frame[3:],
    "gone": lambda _: b"",
}


@pytest.fixture
def venue(monkeypatch):
    monkeypatch.setattr(adapter, "_ROUND_SECONDS", 0.005)
    monkeypatch.setattr(Fix, "tick_seconds", 0.03)
    with Fix(quotes=simulated("KOSPI200", 2).query("not abs(strike - 350) > 6")) as own:
        yield own


def mirrors(listener, venue):
    until(lambda: prices(listener.book()) == prices(venue.listed_quotes()), 20)


def subscriptions(venue, quote=None):
    named = {tag: str(value) for tag, value in naming(quote)} if quote else {}
    return sum(own.get(263) == "1" and named.items() <= own.items() for own in venue.heard[:])


def move_a_call(venue, *damage, padding=()):
    """In one increment, which no later one repeats."""
    venue.stream = lambda *_: venue.send_to_all(b"")
    call = venue.a_streamed_call()
    call["bid"] = round(call["bid"] - 0.05, 2)
    venue.do(venue.write_to_all("X", [*venue.increments([call]), *padding], *damage))


def test_each_step_is_told_and_a_capture_replays(venue):
    config = venue.config + '\nlogon_fields = {57 = "hush-desk", 96 = "hush-raw", 553 = "hush-us"}'
    with Listener(f'{config}\nusername = "other"') as listener:
        mirrors(listener, venue)
        until(lambda: listener.steps.get("subscribe"))
    assert [*listener.steps] == ["connect", "log in", "list", "subscribe"]
    assert re.match(r"\d\d options in 2 expiries", listener.steps["list"])
    assert listener.clocks[0] / 1e9 == pytest.approx(time.time(), abs=600)
    assert (listener.refused, listener.reports, venue.offences) == ([], [], [])
    check_replay(listener, config, timed=bool)
    assert all([*own].index(57) < [*own].index(52) for own in venue.heard)
    logon = venue.heard[0]
    assert ([*logon.items()][-2:], logon[553]) == ([(95, "8"), (96, "hush-raw")], "hush-us")


def test_a_tag_of_the_sessions_own_is_no_logon_field(venue):
    with pytest.raises(InputError, match="tag 49 is written by the session"):
        Listener(venue.config + '\nlogon_fields = {49 = "X"}')


def test_a_damaged_message_that_is_sent_again_costs_no_quote(venue):
    venue.resends = "all"
    with Listener(venue.config) as listener:
        mirrors(listener, venue)
        listener.withdraw = pytest.fail
        for damage in DAMAGES.values():
            move_a_call(venue, damage)
            mirrors(listener, venue)
    assert (len(listener.refused), listener.error) == (len(DAMAGES) - 1, None)
    assert subscriptions(venue) == len(venue.quotes)
    times = [own["time"] for own in listener.records]
    assert times == sorted(times)


@pytest.mark.parametrize("loss", ["gap fill", "nothing", "oversize"])
def test_a_message_that_is_lost_for_good_brings_fresh_snapshots(venue, loss, monkeypatch):
    monkeypatch.setattr(connection, "RESEND_SECONDS", 0.05)
    monkeypatch.setattr(wire, "MAX_MESSAGE", 2**20)
    venue.resends = loss
    with Listener(venue.config) as listener:
        mirrors(listener, venue)
        if loss == "oversize":
            move_a_call(venue, padding=[(58, "x" * 2**20)])
        else:
            move_a_call(venue, DAMAGES["checksum"])
        mirrors(listener, venue)
    assert (len(listener.refused), listener.error, venue.offences) == (1, None, [])
    assert subscriptions(venue) == 2 * len(venue.quotes)
    assert prices(listener.records).items() == prices(venue.quotes).items()
    check_replay(listener, venue.config, timed=bool)


def test_junk_between_messages_costs_nothing(venue):
    with Listener(venue.config) as listener:
        mirrors(listener, venue)
        for count, junk in enumerate((venue.garbage, venue.oversize, b"\xff" * 99), 1):
            venue.do(venue.write_to_all("0", [], lambda frame, junk=junk: junk + frame))
            until(lambda count=count: len(listener.refused) == count)
        venue.do(venue.send_to_all(framed([(35, "0"), (34, "x")])))
        venue.do(venue.write_to_all("B", [(148, "news")]))
        move_a_call(venue)
        mirrors(listener, venue)
    assert (len(listener.refused), subscriptions(venue)) == (5, len(venue.quotes))


def test_a_refused_instrument_is_reported_once_and_asked_for_ever_less_often(venue, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_RETRY", 0.01)
    denied = next(own for own in venue.quotes if own["kind"] == "put")
    venue.is_denied = lambda quote: quote is denied
    with Listener(venue.config) as listener:
        until(lambda: subscriptions(venue, denied) > 2)
        venue.is_denied = lambda _: False
        mirrors(listener, venue)
    assert listener.problems == {}
    (report,) = listener.reports
    assert re.fullmatch(r"55=K200 .* was refused: 281=3 no permission, not with \*\*\*", report)


def test_a_new_list_adds_and_withdraws_instruments(venue, monkeypatch):
    monkeypatch.setattr(adapter, "RELIST_SECONDS", 0.05)
    venue.is_unlisted = lambda quote: quote["strike"] == 350
    with Listener(venue.config) as listener:
        mirrors(listener, venue)
        venue.is_unlisted = lambda quote: quote["strike"] == 345
        mirrors(listener, venue)
        until(lambda: [*map(len, venue.lines.values())] == [len(venue.listed_quotes())])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (
            {"logon_refusal": "wrong password hush"},
            "the venue refused the logon: wrong password ***",
        ),
        ({"list_result": 3}, "the list of K200 was refused: 560=3 not authorised, not for you"),
        ({"list_result": None}, "the venue does not answer a SecurityListRequest"),
    ],
)
def test_a_failure_has_the_venues_words(venue, fault, cause, monkeypatch):
    if fault == {"list_result": None}:
        monkeypatch.setattr(adapter, "_LIST_SECONDS", 0.01)
    vars(venue).update(fault)
    with Listener(venue.config) as listener:
        assert str(until(lambda: listener.error)) == cause


@pytest.mark.slow
def test_quickfix_accepts_the_session_and_every_request(tmp_path):
    pytest.importorskip("quickfix")
    script = f'{program("ip")} link set lo up && exec "$@"'
    command = [program("unshare"), "-rn", "sh", "-c", script, "sh", sys.executable]
    command += ["-m", "tests.support.venues.quickfix_acceptor", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    told = {"inside": [1.0, 1.0], "rejects": [], "logons": 1, "sub_ids": ["MD"]}
    assert json.loads(done.stdout) == told
