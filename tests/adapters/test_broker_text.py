import pytest
from hypothesis import given
from hypothesis import strategies as st

from volfeed.adapters.broker_text import Conventions, parse_line
from volfeed.config.settings import Settings


def parse(line, *conventions):
    return parse_line(line, Settings().spec, Conventions(*conventions))


def test_a_tied_put_spread():
    record = parse("KOSPI200 Mar27 900/850 put spread  9.80/10.20  ref 960.00  delta 12%  500x")
    assert (record["bid"], record["ask"], record["reference"]) == (9.8, 10.2, 960)
    put = {"kind": "put", "expiry": "2027-03-11T06:30:00Z"}
    assert record["legs"] == [put | {"strike": 900, "ratio": 1}, put | {"strike": 850, "ratio": -1}]


@pytest.mark.parametrize(
    ("line", "legs"),
    [
        ("SPX 19Mar27 6000 c 101.5 bid", "+1c6000@03-19"),
        ("spx mar27 5500/6500 RR 20/22 put over vs 6010", "-1c6500@03-19 +1p5500@03-19"),
        ("SPX Mar27 5500/6500 risk reversal -22/-20", "+1c6500@03-19 -1p5500@03-19"),
        ("SPX Mar27 6000/6300 1x1.5 call spread -1/0.5", "-1c6000@03-19 +1.5c6300@03-19"),
        ("HSCEI Mar27/Jun27 9000 put cal 150 / 160", "-1p9000@03-30 +1p9000@06-29"),
        ("SX5E 2027-06-18 5000 straddle 410 offered", "+1c5000@06-18 +1p5000@06-18"),
    ],
)
def test_legs(line, legs):
    found = parse(line, "call", "far")["legs"]
    told = (f"{x['ratio']:+g}{x['kind'][0]}{x['strike']:g}@{x['expiry'][5:10]}" for x in found)
    assert " ".join(told) == legs


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("SPX Mar27 5500/6500 RR 20/22", "call over or put over"),
        ("SPX Mar27 6000/6300 1x2 call spread 1/2", "ratio_buys"),
        ("SPX Mar27 95% put 2.1/2.2", "percent"),
        ("SPX Mar27 25d put 20/22", "delta"),
        ("SPX 3M 6000 call 20/22", "tenor"),
        ("SPX Mar27 6000 call 20.8/21.2 maybe", "not understood"),
        ("SPX Mar27 6000 call 20.80/2", "in full"),
        ("SPX Mar27 6000 call spread 1/2", "2 different strikes"),
        ("SPX Mar27 6000/6100 spread 1/2", "not a known structure"),
        ("SPX Mar27 6000 call 21", "bid/ask"),
    ],
)
def test_an_unclear_line_is_refused_with_its_reason(line, why):
    with pytest.raises(ValueError, match=why):
        parse(line)


@given(
    st.lists(
        st.sampled_from(
            [
                *[
                    "SPX",
                    "31Feb27",
                    "Mar27",
                    "/",
                    "0",
                    "6000",
                    "1x2",
                    "rr",
                    "put",
                    "fly",
                    "-",
                    "ref",
                ],
                " ",
            ]
        )
    )
)
def test_any_line_gives_a_record_or_a_reason(words):
    try:
        outcome = parse("".join(words), "call", "near")["kind"]
    except ValueError as error:
        outcome = str(error)
    assert outcome == "structure" or " is refused: " in outcome
