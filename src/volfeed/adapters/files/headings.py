"""The names that vendors and users give to each field, and which column is taken for which."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

from volfeed.adapters.quote_records import FIELDS
from volfeed.errors import InputError

Places = dict[str, int]  # each field's column


def _each(*parts: str) -> str:
    """Every word that has one choice of each part. A dot is the choice of nothing."""
    return " ".join("".join(own).replace(".", "") for own in product(*map(str.split, parts)))


def _price(side: str) -> str:
    return _each(". best", side, "1545 . price px 1price price1 1 eod")


def _size(side: str) -> str:
    return _each(". best", side, ". 1", "size1545 size sizeeod qty quantity amount sz volume")


# In place of a last price, only where there is no bid or ask.
UNTRADED = ("mid", "midprice", "midpoint", "mark", "markprice")
SETTLEMENTS = ("settlement", "settle", "settlementprice", "settleprice", "settlepr", "结算价")
_VOL = "impliedvolatility impliedvol impvol implvol implvolatility iv ivol volatility sigma"

# Most wanted first, after the field's own name. Case, spaces and punctuation do not count.
_ALIASES = {
    "symbol": "contractsymbol optionsymbol instrumentname 종목명 option contract",
    "time": "quoteunixtime quotedatetime datetime timestamp quotetime quotetimeinlong biddate "
    "quotetimestamp quotedate tradedate tradingdate date asof asofdate datadate snapshottime "
    "valuationdate regularmarkettime creationtimestamp lastupdated updated windowstart ts "
    "일자 日期 交易日期 交易日",
    "date": "quotedate tradedate tradingdate asofdate datadate 일자 日期 交易日期",
    "hour": "quotetimehours 时间 시간",
    "downloaded": "datepulled downloadtime downloadedat fetchedat",
    "underlying": "root underlyingsymbol ticker underlyingticker actsymbol tckrsymb symbol",
    "kind": "optiontype cpflag callput putcall contracttype optionright optiontyp opttype optntp "
    "type right cp side 期权类型 类型",
    "expiry": "expiration expirationdate expirydate optionexpiration exdate expiredate expdate exp "
    "expirdate expirydt xprydt expirationtimestamp expirytime expires maturity maturitydate tenor "
    "contractmonth expirymonth 만기일 到期日",
    "group": "expirygroup",  # the expiry of the rows that follow
    "days": "dte daystoexpiration daystoexpiry daystomaturity",
    "years": "timetomaturity timetoexpiry ttm",
    "strike": "strikeprice strikepr strkpric exerciseprice optionk 행사가 행사가격 "
    "行权价 行权价格 执行价 执行价格",
    "bid": _price("bid") + " bp buyprice buyprice1 매수호가 买价 买一价 买入价",
    "ask": _price("ask offer") + " ap sellprice sellprice1 매도호가 卖价 卖一价 卖出价",
    "bid_size": _size("bid") + " 买量",
    "ask_size": _size("ask offer") + " 卖量",
    "sizes": "size bidasksize",
    "last": "lastprice lasttradeprice lastsale ltp close closeprice closingprice clspric 종가 "
    "현재가 收盘价 最新价 今收盘 " + " ".join([*SETTLEMENTS, "price", "optionprice", *UNTRADED]),
    "volume": "tradevolume totalvolume totaltradedvolume volumecontracts vol 거래량 成交量",
    "open_interest": "openint oi openinterestcontracts 미결제약정 持仓量",
    "exercise": "style exercisestyle",
    "spot": "indexprice activeunderlyingprice1545 activeunderlyingprice underlyingprice "
    "underlyinglast underlyingvalue underlyingclose stockpriceclose stockprice spotprice 현물가",
    "spot_bid": "underlyingbid1545 underlyingbid underlyingbideod",
    "spot_ask": "underlyingask1545 underlyingask underlyingaskeod",
    "morning": "amsettlement",
    "adjusted": "nonstandard",
    "implied_vol": _each(". mid mark", _VOL + " vol", ". pct") + " 隐含波动率 내재변동성",
    "bid_vol": _each("bid", _VOL) + " ivbid volbid",
    "ask_vol": _each("ask offer", _VOL + " vol") + " ivask volask",
    "moneyness": "moneynesspct strikepct",
    "forward": "fwd forwardprice future futureprice futuresprice",
    "rate": "interestrate riskfreerate",
    "dividend_yield": "divyield",
}
NAMES = frozenset(FIELDS | _ALIASES.keys())
PRICES, VOLS = frozenset({"bid", "ask", "last"}), frozenset({"implied_vol", "bid_vol", "ask_vol"})

_SIDED = PRICES | VOLS | {"bid_size", "ask_size", "sizes", "volume", "open_interest"}
_PREFIXES = (
    ("call", "put"), ("calls", "puts"), ("c", "p"), ("ce", "pe"), ("认购", "认沽"),
    ("看涨", "看跌"), ("콜", "풋"),
)  # fmt: skip
_PRICE_LIKE = re.compile("bid|ask|offer|mid|mark|settle|close|price|px")
_NO_PRICE = re.compile(
    "size|qty|quantity|amount|iv|vol|change|chg|pct|percent|high|low|open|min|max|prev|under|index"
    "|stock|strike|delivery|type|time|date|exch|market|parity|bs|bids|asks|eod|theo"
)
_MOST_SHOWN = 60


def squeezed(heading: str) -> str:
    """pandas tells a repeated heading apart by a suffix, which goes too."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\D)\.1$", "", heading.lower().replace("%", "pct")))


def _spellings(field: str) -> list[str]:
    aliases = _ALIASES.get(field, "").split()
    aliases.insert(len(aliases) if field == "symbol" else 0, squeezed(field))
    return aliases + ["bidvol"] * (field == "bid_vol")


_RANKS: dict[str, list[tuple[str, int]]] = {}
for _field in sorted(NAMES):
    for _rank, _alias in enumerate(_spellings(_field)):
        _RANKS.setdefault(_alias, []).append((_field, _rank))


def fields_of(names: Iterable[str], only: Mapping[str, str] | None = None) -> dict[str, list[int]]:
    """For each field, the columns under its best heading. `only` narrows some fields' headings."""
    best: dict[str, tuple[int, list[int]]] = {}
    for at, name in enumerate(names):
        for field, rank in _RANKS.get(name, ()):
            if only and name not in only.get(field, name).split():
                continue
            if field not in best or rank < best[field][0]:
                best[field] = rank, [at]
            elif rank == best[field][0]:
                best[field][1].append(at)
    return {field: columns for field, (_, columns) in best.items()}


def places_of(names: Sequence[str], only: Mapping[str, str] | None = None) -> dict[str, Places]:
    """For each option in a row, its fields' columns. One is under "", and two are under "call"
    and "put" if their headings say which is which, and else under "left" and "right"."""
    common = fields_of(names, only)
    shared = {field: own[0] for field, own in common.items() if field not in _SIDED}
    for prefixes in _PREFIXES:
        sides = [fields_of((_without(prefix, name) for name in names), only) for prefix in prefixes]
        if all(side.keys() & PRICES or "implied_vol" in side for side in sides):
            return {
                kind: shared | {field: at[0] for field, at in side.items() if field in _SIDED}
                for side, kind in zip(sides, ("call", "put"), strict=True)
            }
    quoted = common.keys() & PRICES or common.keys() & VOLS
    if not any(len(common[field]) > 1 for field in quoted & {"bid", "ask"} or quoted):
        return {"": {field: own[0] for field, own in common.items()}}
    twice = {field: own for field, own in common.items() if len(own) == 2}
    halves = [[twice[field][n] for field in quoted if field in twice] for n in (0, 1)]
    if any(len(common[field]) > 2 for field in quoted) or max(halves[0]) > min(halves[1]):
        raise InputError(
            "the prices' headings repeat, but not as a call beside a put, as if columns had been "
            "moved: call them call_bid, put_bid and so on"
        )
    return {
        side: shared | {field: own[n] for field, own in twice.items()}
        for n, side in enumerate(("left", "right"))
    }


def passed_over(headings: Sequence[str], options: Iterable[Places]) -> list[str]:
    """The columns that look like an option's price, and are not read."""
    used = {at for places in options for at in places.values()}
    unused = (own for at, own in enumerate(headings) if at not in used)
    prices = (own for own in unused if _PRICE_LIKE.search(squeezed(own)))
    return [*dict.fromkeys(h.strip()[:40] for h in prices if not _NO_PRICE.search(squeezed(h)))]


def account_of(headings: Sequence[str], options: Iterable[Places]) -> str:
    """Each heading, with what it was taken for."""
    taken = {at: field for places in options for field, at in reversed(places.items())}
    told = [
        f"{own.strip()[:40]!r} ({taken.get(at, 'unused')})"
        for at, own in enumerate(headings)
        if own.strip()
    ]
    more = f" and {len(told) - _MOST_SHOWN} more" if len(told) > _MOST_SHOWN else ""
    return ", ".join(told[:_MOST_SHOWN]) + more


def _without(prefix: str, name: str) -> str:
    """What is left of a heading that begins or ends so, if that is a field's name."""
    for rest in (name.removeprefix(prefix), name.removesuffix(prefix)):
        if rest != name and rest in _RANKS:
            return rest
    return ""
