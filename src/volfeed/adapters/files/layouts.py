"""What is peculiar to each vendor's files. A new layout is an entry here."""

import re
from collections.abc import Collection, Mapping
from datetime import time
from typing import NamedTuple

from volfeed.adapters.symbols import US


class Layout(NamedTuple):
    """It is known by its `marks`: squeezed headings that must all be there. A bar means "or"."""

    marks: str = ""
    market: str = ""
    only: Mapping[str, str] = {}  # for some fields, the only headings that count
    clock: time | None = None  # of a date alone, if not the close
    zone: str | None = None  # of times that have none, if not the exchange's
    hour_ends: bool = False  # a row holds the prices at the end of its hour
    one_moment: bool = False  # a quote that has not changed keeps its old time
    strike_unit: float = 1.0  # strikes are counted in parts so small


LAYOUTS = {
    "Cboe": Layout("calls lastsale|callslastsale", US),
    "Cboe's JSON": Layout("option lasttradeprice downloaded", US, zone="UTC"),
    "DataShop, end of day": Layout("bid1545", US, clock=time(15, 45)),
    "DataShop": Layout("bideod|quotedatetime", US),
    "OptionMetrics": Layout("cpflag strikeprice exdate", US, strike_unit=1000),
    "Yahoo": Layout("inthemoney impliedvolatility", US),
    "Schwab": Layout("quotetimeinlong", US, one_moment=True),
    "Polygon's snapshot": Layout("contracttype sharespercontract", US, one_moment=True),
    "Tradier": Layout("biddate askdate", US, one_moment=True),
    "ORATS": Layout("expirdate", US),
    "Nasdaq": Layout("expirygroup", US),
    "thinkorswim": Layout("exp bx ax", US),
    # Barchart's `Time` is that of the last trade.
    "Barchart, futures": Layout("openint premium", "future", {"time": ""}),
    "Barchart": Layout("openint time midpoint|pctchg|moneyness", US, {"time": ""}),
    # Their underlying's price is each expiry's own future.
    "Deribit, Tardis": Layout("underlyingindex", only={"spot": "indexprice"}),
    "OptionsDX": Layout("quoteunixtime", US),
    "Binance": Layout("hour bestbuyiv", hour_ends=True),
    "NSE": Layout("chnginoi|changeinopeninterest|chginoi|chnginopnintrst", "india"),
}

_NAME, _NUMBER = r"(?P<underlying>[$^/]?[a-z][a-z0-9.]{0,9})", r"\$?(?P<spot>\d[\d.,]*\d)"
_DATE = (
    r"(?:\d{4}-\d\d-\d\d|\d\d?[/.-]\d\d?[/.-]\d{2,4}|\d\d?[ -][a-z]{3,9}[ -]\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? +\d{4})"
)
_CLOCK = r"\d\d?:\d\d(?::\d\dZ?)?(?: *[ap]m)?(?: +(?:[ecp][sd]?t|utc|gmt|[ijk]st|hkt|ces?t)\b)?"
_WHEN = rf"{_DATE}(?:(?:,? +|T| at | @ ){_CLOCK})?"

# Searched in each line above or below a table. Each has the market that it tells, if any.
TITLES = (
    (rf"option quote for {_NAME} on (?P<time>{_WHEN})", US),  # thinkorswim
    (r"downloaded from barchart", US),
    (rf"^(?P<time>{_DATE} @ {_CLOCK})", ""),  # Cboe's old one
    (rf"^{_NAME} \(.*\) *, +{_NUMBER}", ""),  # the same
    (rf"\b(?:expiry|expiration|expires|exp)(?: date)?[:, ]+(?P<expiry>{_DATE})", ""),
    (rf"(?:(?<!expiry )(?<!expiration )\bdate[:,]|\bas o[fn]:?) *(?P<time>{_WHEN})", ""),
    (rf"\b(?:last(?: trade)?|spot|underlying price) *[:=,] *{_NUMBER}", ""),
    (rf"\b(?:underlying|symbol|ticker) *[:=] *{_NAME}", ""),
    (rf"^(?:[a-z]{{3}},? )?(?P<expiry>{_DATE})(?! *@|[ T]\d\d?:)", ""),  # over a block
    (r"^(?:.* )?(?P<kind>call|put)s?(?: options)?\b(?!.*\b(?:call|put))", ""),
)
FILE_NAMES = (
    (r"option-chain-\w+-(?P<underlying>[\w-]+)-(?P<expiry>\d\d-[a-z]{3}-\d{4})", "india"),
    (  # Barchart's, on a future
        r"^(?P<underlying>[a-z0-9]{2,3})[fghjkmnquvxz]\d\d-[a-z-]+-exp-(?P<expiry>\d\d_\d\d_\d\d)"
        r"(?:.*-(?P<time>\d\d-\d\d-\d{4}))?",
        "future",
    ),
    (
        rf"^{_NAME}-[a-z-]+-exp-(?P<expiry>\d{{4}}-\d\d-\d\d)(?:.*-(?P<time>\d\d-\d\d-\d{{4}}))?",
        US,
    ),
    (rf"^{_NAME}_(?:eod|\d+x)_\d{{6}}", US),  # OptionsDX
    (rf"^{_NAME}_quotedata", US),  # Cboe
)
# The encoding of a vendor whose files hold these words in it. Detection takes GBK for Korean.
ENCODINGS = {
    "gb18030": r"日期|时间|交易日|到期日|类型|[行执][权行]价|[买卖][一入出]?[价量]|收盘|最新价"
    r"|结算价|成交量|持仓量|波动率|认[购沽]|看[涨跌]|[年月]\d+[月日]|ETF[购沽]|,[购沽],|\d[万亿]",
}


def declared_encodings(head: bytes) -> list[str]:
    """List the vendors' encodings whose words are among a file's first bytes."""
    return [own for own, words in ENCODINGS.items() if re.search(words, head.decode(own, "ignore"))]


def layout_of(names: Collection[str]) -> Layout:
    for layout in LAYOUTS.values():
        if all(any(own in names for own in mark.split("|")) for mark in layout.marks.split()):
            return layout
    return Layout()
