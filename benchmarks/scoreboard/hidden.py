"""Whole expiries and wings are hidden from a fit, which is then compared with the full one."""

from functools import partial

import volfeed
from benchmarks.scoreboard.table import LOWER, Figure, error, share
from tests.support import hiding, real_data

_COLUMNS = "days", "error", "bar"
SHORT, LONGER = "an expiry under 10 days", "an expiry of 10 to 45 days"
_OTHERS = "SPX", "yfinance", "SPXW", "RUT"


def jobs(_):
    return [
        *(partial(of_index, name) for name in (*real_data.SPX_CLOSES, *_OTHERS)),
        of_other_markets,
    ]


def of_index(name):
    is_close = name in real_data.SPX_CLOSES
    quotes = volfeed.read_quotes(real_data.path(name)) if is_close else real_data.chain(name)
    chain = hiding.Chain(quotes)
    inner = chain.inner_expiries(45) if is_close else []
    found = {
        SHORT: [row for row in inner if row[0] < 10],
        LONGER: [row for row in inner if row[0] >= 10],
        "the wings, at -4 standard deviations": chain.wings(-4),
        "the wings, at +2.5 standard deviations": chain.wings(2.5),
        "all past 4, 8 or 14 days, at 30 days": chain.long_end((4, 8, 14), 30),
    }
    if chain.days.max() > 1095:
        found["all past 45, 95 or 190 days, at 3 years"] = chain.long_end((45, 95, 190), 1095)
    data = "hidden: SPX closes of 2026" if is_close else "hidden: other SPX and RUT"
    return _rows(data, name, found)


def of_other_markets():
    coins = [hiding.Chain(own) for own in real_data.deribit_chains() if own.underlying[0] == "BTC"]
    found = {
        "an expiry of BTC": [row for chain in coins for row in chain.inner_expiries(400)],
        "an expiry of KOSPI200": hiding.Chain(real_data.chain("KOSPI200")).inner_expiries(400),
        "an expiry next to AAPL's earnings": hiding.aapl_around_earnings(),
    }
    return _rows("hidden: other markets", "", found)


def _rows(data, case, found):
    return [
        {"data": data, "case": case, "hidden": what, **dict(zip(_COLUMNS, row, strict=True))}
        for what, rows in found.items()
        for row in rows
    ]


def figures(rows):
    for data, own in rows.groupby("data", sort=False):
        for what, part in own.groupby("hidden", sort=False):
            yield error(data, f"{what}: rms, vol points", hiding.figures(part[[*_COLUMNS]])[0])
        _, _, within, width = hiding.figures(own[[*_COLUMNS]])
        yield share(data, "all of these: within two error bars", within, noise=1)
        yield Figure(data, "all of these: the bars' rms over the errors'", width, LOWER, 0.2)
