"""The names that vendors and users give to each field."""

import re

from volfeed.adapters.quote_records import FIELDS

# Most wanted first. Case, spaces and punctuation do not count.
_ALIASES = {
    "symbol": "contractsymbol optionsymbol instrumentname 종목명 option contract symbol",
    "time": "quotedatetime datetime timestamp quotetime quotedate tradedate date asof 일자",
    "underlying": "root underlyingsymbol ticker underlyingticker symbol",
    "kind": "optiontype cpflag callput putcall type right cp",
    "expiry": "expiration expirationdate expirydate optionexpiration exdate expiredate maturity",
    "strike": "strikeprice 행사가 행사가격",
    "bid": "bid1545 bidprice bestbid bideod",
    "ask": "ask1545 askprice bestoffer bestask offer askeod",
    "bid_size": "bidsize1545 bidsizeeod bidqty",
    "ask_size": "asksize1545 asksizeeod askqty",
    "last": "lastprice lasttradeprice lastsale close 종가 settlement settle price",
    "volume": "tradevolume vol 거래량",
    "open_interest": "openint oi 미결제약정",
    "exercise": "style exercisestyle",
    "spot": "indexprice activeunderlyingprice1545 activeunderlyingprice underlyingprice "
    "underlyinglast stockpriceclose spotprice 현물가",
    "spot_bid": "underlyingbid1545 underlyingbid underlyingbideod",
    "spot_ask": "underlyingask1545 underlyingask underlyingaskeod",
    "morning": "amsettlement",
}
NAMES = frozenset(FIELDS | _ALIASES.keys())

_SIDED = ("bid", "ask", "bid_size", "ask_size", "last", "volume", "open_interest")


def squeezed(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading)


def places_of(headings: list[str]) -> list[dict[str, int | str]]:
    """For each option in a row, its fields' columns. Two side by side have `kind` given as text."""
    names: dict[str, int] = {}
    for at, heading in enumerate(headings):
        names.setdefault(squeezed(heading), at)
    common = _find(names, "")
    for prefixes in (("call", "put"), ("calls", "puts"), ("c", "p")):
        sides = [_find(names, prefix) for prefix in prefixes]
        if all(side.keys() & {"bid", "ask", "last"} for side in sides):
            shared = {name: at for name, at in common.items() if name not in _SIDED}
            return [
                {**shared, **{n: at for n, at in side.items() if n in _SIDED}, "kind": kind}
                for side, kind in zip(sides, ("call", "put"), strict=True)
            ]
    return [dict(common)]


def _find(names: dict[str, int], side: str) -> dict[str, int]:
    found = {}
    for field in NAMES:
        aliases = _ALIASES.get(field, "").split()
        aliases.insert(len(aliases) if field == "symbol" else 0, squeezed(field))
        spellings = [own for alias in aliases for own in (side + alias, alias + side)]
        if at := [names[own] for own in spellings if own in names]:
            found[field] = at[0]
    return found
