import numpy as np
import pytest

import volfeed
from tests.support import made_up
from volfeed.adapters.live import strike_selection
from volfeed.market.instants import YEAR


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

    calibrator, asked, streamed, centre = volfeed.Calibrator("KOSPI200", models=[]), {}, [], 1.0
    worst, alerts = 0.0, []
    for second in range(90):
        now, level = start + second * 10**9, 350 * (1 + move * np.clip((second - 60) / 10, 0, 1))
        polled = []
        if abs(level / centre - 1) >= strike_selection.RECENTRE:
            centre, before = level, streamed
            streamed = strike_selection.most_informative(listed, level, now, 38)
            polled = [option for option in before if option not in streamed]
        due = [
            o for o in listed if o not in streamed and strike_selection.worth_polling(o, level, now)
        ]
        polled += sorted(due, key=lambda o: (asked.get(o, 0), abs(o.strike - level)))[:4]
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
