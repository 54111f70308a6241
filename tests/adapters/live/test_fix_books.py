"""FIX's framing and books, with no socket."""

import time
from datetime import date

import pytest

from tests.support.venues.fix import framed
from tests.support.venues.listener import Listener
from volfeed.adapters.live.fix.instruments import expiry_day
from volfeed.adapters.live.fix.wire import Damaged, Splitter, fields_of
from volfeed.adapters.live.registry import parser_for
from volfeed.market.markets import BUILT_IN

CONFIG = (
    'type = "fix"\nhost = "unused"\nport = 1\nsender = "A"\ntarget = "B"\nsymbols = {X = "XYZ"}'
)
CALL, PUT = (f"55=X|167=OPT|200=202703w2|201={right}|202=100" for right in (1, 0))
SNAPSHOT = "268=2|269=0|270=5|271=1|269=1|270=6|271=1"


def books(*messages):
    """Each kind's bid and ask after these messages, both having been at 5 and 6; and the faults."""
    feed = Listener(CONFIG)
    parse = parser_for(feed.source, feed.settings.spec, feed)

    def hear(channel, text):
        parse(channel, f"{text}|".replace("|", "\x01").encode())

    hear("sent", "35=x|34=2|320=list|55=X")
    hear("received", f"35=y|52=20270301-10:00:00|320=list|146=3|55=X|{CALL}|{PUT}")
    for name, naming in (("call", CALL), ("put", PUT)):
        hear("sent", f"35=V|34=3|262={name}|146=1|{naming}")
        hear("received", f"35=W|52=20270301-10:00:00|262={name}|{SNAPSHOT}")
    for text in messages:
        hear(*(("lost", "") if text == "lost" else ("received", f"52=20270301-10:00:01|{text}")))
    assert {own["expiry"] for own in feed.records} <= {date(2027, 3, 12)}
    last = {own["kind"]: own for own in feed.records}
    served = {kind: own for kind, own in last.items() if own.get("ttl_seconds") != 0}
    return {kind: (own.get("bid"), own.get("ask")) for kind, own in served.items()}, len(
        feed.refused
    )


@pytest.mark.parametrize(
    ("messages", "call"),
    [
        (["35=X|262=call|268=1|279=0|269=0|55=X|270=5.5|271=1"], (5.5, 6)),
        (["35=X|268=1|279=1|269=0|55=X|200=202703w2|461=OCEICS|202=100.00|270=5.5"], (5.5, 6)),
        ([f"35=X|268=2|279=2|269=0|{CALL}|279=0|269=0|270=4|271=1"], (4, 6)),
        ([f"35=X|268=2|279=0|269=0|{CALL}|270=5.5|271=1|279=2|269=0|270=5"], (5.5, 6)),
        (["35=X|262=call|268=2|279=0|269=0|278=b|270=5.5|279=2|269=0|278=a"], (5.5, 6)),
        (["35=X|262=call|268=1|279=0|269=1|278=a|270=7", "35=X|268=1|279=2|278=a"], (5, None)),
        (["35=X|262=call|268=1|279=1|269=1|271=0"], (5, None)),
        (["35=W|262=call|268=3|269=0|270=5.5|269=0|270=5.7|269=0|270=5.1"], (5.7, None)),
        (
            [
                "35=W|262=call|268=2|269=0|270=5.5|290=1|269=0|270=5.4|290=2",
                "35=X|262=call|268=2|279=0|269=0|270=5.6|290=1|279=2|269=0|290=1",
            ],
            (5.5, None),
        ),
        ([f"35=W|{CALL}|268=0"], (None, None)),
    ],
    ids=[
        "by request", "other tags", "delete then new", "new then delete", "the same by id",
        "id alone", "size 0", "deep snapshot", "levels shift", "empty snapshot",
    ],
)  # fmt: skip
def test_the_dialects_of_a_book(messages, call):
    assert books(*messages) == ({"call": call, "put": (5, 6)}, 0)


@pytest.mark.parametrize("bad", ["270=5.x", "junk|270=5.5", "270=5.5|269=1|270=7"])
def test_a_bad_increment_withdraws_its_book_alone_until_a_snapshot(bad):
    both = f"35=X|268=2|279=0|269=0|{CALL}|{bad}|279=0|269=0|{PUT}|270=5.5"
    later = f"35=X|268=1|279=0|269=1|{CALL}|270=7"
    assert books(both, later) == ({"put": (5.5, 6)}, 1)
    assert books(both, f"35=W|262=call|{SNAPSHOT}", later)[0]["call"] == (5, 7)


def test_an_unknown_instruments_price_goes_to_no_other():
    other = CALL.replace("100", "105")
    increments = (
        f"35=X|262=call|268=3|279=0|269=0|270=5.5|279=0|269=0|{other}|270=1|279=0|269=1|270=2"
    )
    snapshot = f"35=W|262=call|{other}|268=0"
    assert books(increments, snapshot) == ({"call": (5.5, 6), "put": (5, 6)}, 3)


def test_after_a_loss_no_book_is_served_until_its_snapshot():
    increments = f"35=X|268=2|279=0|269=0|{CALL}|270=5.5|279=0|269=0|{PUT}|270=5.5"
    assert books("lost", f"35=W|262=put|{SNAPSHOT}", increments) == ({"put": (5.5, 6)}, 0)


@pytest.mark.parametrize(
    ("underlying", "text", "day"),
    [
        ("SPX", "202703w2", "2027-03-12"),
        ("SPX", "202703w4", "2027-03-25"),  # Good Friday
        ("KOSPI200", "202704w5", "2027-04-29"),
        ("KOSPI200", "202703", "2027-03-11"),
        ("SPX", "20270317", "2027-03-17"),
    ],
)
def test_a_maturity_may_be_a_month_a_week_or_a_day(underlying, text, day):
    assert expiry_day(text, BUILT_IN[underlying]) == date.fromisoformat(day)


def test_a_week_that_the_month_lacks_is_refused():
    with pytest.raises(ValueError, match="does not have"):
        expiry_day("202702w5", BUILT_IN["SPX"])


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_messages_are_found_wherever_the_stream_is_cut(size):
    good = [(35, "B"), (95, "3"), (96, "a\x01b")]
    stream = b"8=FIX.4.2\x019=5\x01".join([framed(good), framed(good)[:-3] + framed(good)])
    splitter = Splitter()
    found = [
        own for at in range(0, len(stream), size) for own in splitter.split(stream[at:][:size])
    ]
    assert [Damaged if isinstance(own, Damaged) else own for own in found] == [
        good, Damaged, Damaged, good,
    ]  # fmt: skip
    assert found[1].cause == "the venue sent FIX.4.2, not FIX 4.4"


def test_fields_with_no_tag_cost_no_other_and_take_linear_time():
    started = time.thread_time()
    assert len(fields_of((b"x" * 63 + b"\x01") * 2**14)) == 2**14
    assert time.thread_time() - started < 4  # over 10 s if each piece is searched again
    assert fields_of(b"x=1\x0158=b\x01") == [(0, "x=1"), (58, "b")]


@pytest.mark.parametrize("length", [99, 2, "x"])
def test_raw_data_of_a_wrong_length_costs_no_other_message(length):
    stream = framed([(35, "B"), (95, length), (96, "abcd"), (58, "b")]) + framed([(35, "0")])
    damaged, sound = Splitter().split(stream)
    assert ("raw data" in damaged.cause, sound) == (True, [(35, "0")])
