"""The stream's frames, and the streams of the day and of the night."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class Hours(NamedTuple):
    """The TR ids of the streams, and the market codes for polling."""

    streams: dict[str, str]
    markets: dict[str, str]


DAY = Hours(
    {"call": "H0IOASP0", "put": "H0IOASP0", "future": "H0IFASP0", "spot": "H0UPCNT0"},
    {"call": "O", "put": "O", "future": "F"},
)
NIGHT = Hours(
    {"call": "H0EUASP0", "put": "H0EUASP0", "future": "H0MFASP0"},
    {"call": "EU", "put": "EU", "future": "CM"},
)

_BOOK = {"ask": 2, "bid": 7, "ask_size": 22, "bid_size": 27}
_BOOK_WIDTH = 38
_CODE = re.compile(r"[A-Z][0-9A-Z]*")
_PLACES = dict.fromkeys((*DAY.streams.values(), *NIGHT.streams.values()), _BOOK)
_PLACES[DAY.streams["spot"]] = {"last": 2}


def data_records(frame: str) -> tuple[str, list[list[str]]]:
    """A data frame's stream, and its records. Fields may be added, so no width is assumed."""
    flag, stream, count, payload = frame.split("|", 3)
    if flag != "0" or stream not in _PLACES:
        raise ValueError(f"the stream {stream[:20]!r} was not asked for")
    fields = payload.split("^")
    if stream == DAY.streams["spot"]:
        starts = [*range(0, len(fields), len(fields) // int(count))]
    else:  # only a code starts with a letter, so a record of the wrong width shifts no other
        starts = [at for at, field in enumerate(fields) if at == 0 or _CODE.fullmatch(field)]
    return stream, [fields[a:b] for a, b in zip(starts, [*starts[1:], len(fields)], strict=True)]


def prices_of(stream: str, record: list[str]) -> dict[str, float]:
    if _PLACES[stream] is _BOOK and len(record) < _BOOK_WIDTH:
        raise ValueError(f"a book of {len(record)} fields is too short")
    return {name: float(record[at]) for name, at in _PLACES[stream].items()}


def polled_prices(reply: Any) -> dict[str, float]:
    """The documents name a future's fields only. An option's may well have a prefix of its own."""
    book = reply["output2"]
    kind = "futs" if "futs_bidp1" in book else "optn"
    names = {
        "bid": f"{kind}_bidp1", "ask": f"{kind}_askp1",
        "bid_size": "bidp_rsqn1", "ask_size": "askp_rsqn1",
    }  # fmt: skip
    return {name: float(book[field] or 0) for name, field in names.items()}


def words_of(body: Mapping[str, Any]) -> str:
    """A refusal's code and text."""
    code = body.get("msg_cd") or body.get("error_code")
    return f"{code} {str(body.get('msg1') or body.get('error_description')).strip()[:150]}"
