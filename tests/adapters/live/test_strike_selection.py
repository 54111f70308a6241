import math

import numpy as np
import pytest

import volfeed
from tests.support import made_up
from volfeed.adapters.live import strike_selection
from volfeed.market.instants import DAY, SECOND, YEAR


@pytest.mark.slow
@pytest.mark.parametrize("sticky", ["moneyness", "strike"])
@pytest.mark.parametrize("move", [-0.01, 0.01])
def test_forty_lines_and_polling_follow_a_move(sticky, move):
    """Four polls a second, and a move of 1% in ten seconds after the first minute."""
    start, days = made_up.START.value, (9, 23, 51, 79)
    strikes = np.arange(250, 450, 2.5)
    listed = [
        strike_selection.Listed(f"{kind}{day}{k}", kind, made_up.at(days=day).value, k)
        for kind in ("call", "put") for day in days for k in strikes
    ]  # fmt: skip

    def vol(strike, years, level):
        z = np.log(strike / (level if sticky == "moneyness" else 350)) / (0.18 * years**0.5)
        return 0.18 * (1 - 0.3 * np.tanh(z / 3) + 0.012 * np.minimum(z, 9) ** 2)

    def quote(option, now, level):
        years = (option.expiry - now) / YEAR
        price = made_up.black(
            level, option.strike, years, vol(option.strike, years, level), option.kind
        )
        sides = np.floor(99.6 * price) / 100, np.ceil(100.4 * price + 0.01) / 100
        return option.record("KOSPI200") | dict(zip(("bid", "ask"), sides, strict=True))

    calibrator, asked, streamed = volfeed.Calibrator("KOSPI200", models=[]), {}, []
    ranking = strike_selection.Ranking()
    worst, alerts = 0.0, []
    for second in range(90):
        now, level = start + second * 10**9, 350 * (1 + move * np.clip((second - 60) / 10, 0, 1))
        ranked = ranking.ranked(listed, {}, level, now)
        before, streamed = streamed, ranked[:38]
        polled, due = [option for option in before if option not in streamed], ranked[38:]
        polled += sorted(due, key=lambda o: asked.get(o, 0))[:4]
        asked |= dict.fromkeys(polled, now)
        future = {"kind": "future", "expiry": made_up.at(days=79), "bid": level - 0.03}
        records = [future | {"ask": level + 0.03}, *(quote(o, now, level) for o in streamed)]
        records += [quote(option, now, level) | {"reference": level} for option in polled]
        result = calibrator.update([record | {"time": made_up.at(second)} for record in records])
        alerts += result.alerts
        for day in days:
            years = (made_up.at(days=day).value - now) / YEAR
            near = level * np.exp(0.18 * years**0.5 * np.linspace(-2, 2, 17))
            errors = result.surface.implied_vol(near, years) - vol(near, years, level)
            worst = max(worst, abs(errors).max() * (second >= 30))
    assert worst < 0.003
    assert [alert for alert in alerts if alert["type"] in ("parity", "arbitrage")] == []


def chain(*days):
    return [
        strike_selection.Listed(f"{kind}{day}{k}", kind, day * DAY, k)
        for kind in ("call", "put") for day in days for k in range(500, 2000, 5)
    ]  # fmt: skip


def pair(days, strike, forward, vol=0.2):
    options = [own for own in chain(days) if own.strike == strike]
    mids = {own: made_up.black(forward, strike, days / 365, vol, own.kind) for own in options}
    return {own: {"bid": mid - 0.1, "ask": mid + 0.1} for own, mid in mids.items()}


def test_expiries_are_the_nearest_to_each_tenor():
    expiries = [days * DAY for days in (1, 4, 8, 11, 15, 22, 50, 78, 170, 260)]
    assert [at // DAY for at in strike_selection.by_tenor(expiries, 0, 4)] == [22, 8, 78, 170]


def test_the_centre_goes_from_the_middle_strike_to_the_level_to_parity():
    ranking, options = strike_selection.Ranking(), chain(30, 180)

    def centre(streamed, level, seconds=100):
        return ranking.ranked(options, streamed, level, seconds * SECOND)[0].strike

    assert len(ranking.ranked(options, {}, math.nan, 100 * SECOND)) == 4
    assert centre({}, math.nan) == 1250
    assert centre({}, 1100) == 1100
    stubs = {
        own: {"bid": 0.05, "ask": 300 * (1 + (own.kind == "put"))} for own in pair(30, 900, 900)
    }
    assert centre(stubs, 1100) == 1100
    assert centre(pair(30, 1100, 1000) | pair(180, 1100, 1020), 1100) == 1000
    assert centre(pair(180, 1100, 1020), 1100, 101) == 1000  # while the front's lines change
    assert centre(pair(180, 1100, 1020), 1100, 200) == 1020
    assert centre({}, 1100, 300) == 1100


def test_strikes_are_spread_wider_in_a_wilder_market():
    ranked = strike_selection.Ranking().ranked(
        chain(30), pair(30, 1000, 1000, 0.8), 1000, 100 * SECOND
    )
    assert ranked[2].strike == pytest.approx(1000 * math.exp(-1.6 * 0.8 * (30 / 365) ** 0.5), abs=5)
