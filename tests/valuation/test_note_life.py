"""Expected amounts are worked out by hand from the terms."""

import math
from datetime import date, timedelta

import pytest

from volfeed.config.note import Note
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND
from volfeed.valuation.note_dates import close_of
from volfeed.valuation.note_life import Close, Watch, life_of

EAST = ContractSpec(timezone="Asia/Seoul", opens="09:00", closes="15:30")
WEST = ContractSpec(timezone="America/New_York", opens="09:30", closes="16:00")
ISSUED, FIRST, LAST = date(2026, 3, 2), date(2026, 4, 2), date(2026, 6, 2)
SATURDAY = date(2026, 5, 2)  # the second date
MARCH, APRIL = date(2026, 3, 10), date(2026, 4, 14)
LIZARD = {"lizards": [{"date": 1, "barrier": 0.7, "coupon": 0.24}]}
DEEPER = {"date": 2, "barrier": 0.6, "coupon": 0.24, "touched": True}


def note(count=1, **more):
    terms = {"coupon": 0.12, "barriers": [0.9, 0.9, 0.85], "knock_in": 0.5, "months": 1}
    terms["underlyings"] = [{"name": name, "initial": 330} for name in "AB"[:count]]
    return Note.model_validate(
        terms | {"issued": ISSUED, "correlations": [0.5][: count - 1]} | more
    )


def watch(until, shares=(), name="A", spec=EAST, since=ISSUED):
    """It closed at 80% each weekday, or at its `shares`, of which None is missed."""
    days = [since + timedelta(n) for n in range((until - since).days + 1)]
    given = {day: 0.8 for day in days if day.weekday() < 5} | dict(shares)
    closes = {d: Close(round(330 * s, 6), close_of(spec, d)) for d, s in given.items() if s}
    return Watch(name, spec, closes, close_of(spec, since), close_of(spec, until) + 600 * SECOND)


def story(life):
    return [(own["event"], date.fromisoformat(own["date"])) for own in life.events]


@pytest.mark.parametrize(
    ("more", "shares", "events", "amount"),
    [
        ({}, {FIRST: 0.9, APRIL: 0.3}, [("redeemed", FIRST)], 101),
        ({}, {SATURDAY - timedelta(1): 0.95}, [("redeemed", SATURDAY)], 102),
        ({}, {MARCH: 0.5, ISSUED: 0.1}, [("matured", LAST)], 103),
        ({}, {MARCH: 0.49}, [("knocked_in", MARCH), ("matured", LAST)], 80),
        ({}, {MARCH: 0.49, LAST: 0.85}, [("knocked_in", MARCH), ("matured", LAST)], 103),
        ({}, {LAST: 0.4}, [("knocked_in", LAST), ("matured", LAST)], 40),
        ({"knock_in": "none"}, {}, [("matured", LAST)], 80),
        ({"knocked_in": True}, {MARCH: 0.3}, [("matured", LAST)], 80),
        (LIZARD, {}, [("redeemed", FIRST)], 102),
        (LIZARD, {FIRST: 0.95}, [("redeemed", FIRST)], 101),
        (LIZARD, {MARCH: 0.69}, [("lizard_touched", MARCH), ("matured", LAST)], 103),
        ({"lizards": [*LIZARD["lizards"], DEEPER]}, {}, [("matured", LAST)], 103),
        (LIZARD | {"knocked_in": True}, {}, [("matured", LAST)], 80),
    ],
)
def test_the_closes_decide_how_it_ends(more, shares, events, amount):
    life = life_of(note(**more), [watch(LAST, shares)])
    assert (story(life), life.state, life.warnings) == (events, events[-1][0], [])
    assert life.events[-1]["amount"] == pytest.approx(amount)


def test_what_is_left_is_valued_on_the_terms_as_they_stand():
    life = life_of(note(**LIZARD), [watch(FIRST, {MARCH: 0.4})])
    assert (life.state, life.terms.knocked_in) == ("outstanding", True)
    assert life.terms.lizards[0].touched
    assert life.terms.barriers == (math.inf, 0.9, 0.85)


def test_nothing_that_happened_under_other_terms_is_kept():
    closes = [watch(APRIL, {MARCH: 0.45})]
    assert story(life_of(note(), closes)) == [("knocked_in", MARCH)]
    assert story(life_of(note(knock_in=0.4), closes)) == []
    assert story(life_of(note(issued=MARCH), closes)) == []


def test_a_date_waits_for_the_last_market_but_a_knock_in_does_not():
    west = watch(FIRST - timedelta(1), name="B", spec=WEST)
    waiting = life_of(note(2), [watch(FIRST, {FIRST: 0.95}), west])
    assert (waiting.state, waiting.terms.barriers[0], waiting.warnings) == ("outstanding", 0.9, [])
    assert life_of(note(2), [watch(FIRST, {FIRST: 0.4}), west]).terms.knocked_in
    both = [watch(FIRST, {FIRST: 0.95}), watch(FIRST, {FIRST: 0.91}, "B", WEST)]
    (event,) = life_of(note(2), both).events
    assert (event["event"], event["underlying"], event["performance"]) == ("redeemed", "B", 0.91)


def test_a_missed_close_is_told_unless_another_settles_the_date():
    life = life_of(note(), [watch(APRIL, {MARCH: None, FIRST: None})])
    assert (life.unseen_dates, life.missed_closes) == ([FIRST], {"A": [MARCH, FIRST]})
    assert "2026-04-02 passed unseen" in life.warnings[0]
    dead = watch(MARCH, name="B", spec=WEST)
    assert life_of(note(2), [watch(APRIL, {FIRST: 0.95}), dead]).unseen_dates == [FIRST]
    assert life_of(note(2), [watch(APRIL), dead]).unseen_dates == []


def test_the_time_before_the_daemon_watched_is_told_as_that():
    life = life_of(note(), [watch(APRIL, since=APRIL)])
    assert (life.unseen_dates, life.missed_closes) == ([], {})
    assert "2026-04-02 passed before the daemon was watching" in life.warnings[0]
    assert "closes of A up to 2026-04-13 were not watched" in life.warnings[1]


def test_an_official_close_counts_only_once_its_day_has_come():
    official = {FIRST: Close(320.0, None)}
    states = [
        life_of(note(), [watch(until)._replace(closes=official)]).state for until in (MARCH, APRIL)
    ]
    assert states == ["outstanding", "redeemed"]
