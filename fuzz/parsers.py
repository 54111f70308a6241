"""Fuzz the parsers, in process and with no network.

    pip install atheris
    python -m fuzz.parsers TARGET [libFuzzer flags, such as -max_total_time=60]

A target takes bytes, and raises only if the parser breaks its contract: bad input is refused with
its cause, and costs nothing else. A file's name in place of the flags runs that one input.
"""

import gzip
import io
import json
import logging
import os
import random
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import volfeed
from fuzz.samples import BROKER_LINES, EDGES, NOW, OPTION, RECORDS, as_bytes, lines, zipped
from tests.support import made_up
from volfeed.adapters import broker_text, cells, symbols
from volfeed.adapters.context import Context
from volfeed.adapters.files.daily_closes import read_history
from volfeed.adapters.live import mqtt
from volfeed.adapters.live.feed import FeedError
from volfeed.adapters.live.fix.connection import Connection
from volfeed.adapters.live.fix.wire import body_of
from volfeed.adapters.live.kis import master
from volfeed.adapters.live.registry import parser_for
from volfeed.adapters.live.strike_selection import most_informative
from volfeed.adapters.quote_records import parse_messages
from volfeed.config import venues
from volfeed.config.loading import PRESETS, load_settings, parse_settings
from volfeed.config.settings import Settings
from volfeed.errors import FitError, InputError
from volfeed.market.instants import SECOND, from_iso

Target = Callable[[bytes], object]

TARGETS: dict[str, tuple[Target, list[bytes]]] = {}
SPEC_OF = Settings().spec
CONTEXT = Context(SPEC_OF, "fuzz", "XYZ", NOW)

_CRYPTO = parse_settings(PRESETS["crypto"], "crypto").sources
_TOKEN = re.compile(rb'"[^"\n]*"|[\w.:+-]+')


def target(*seeds: object) -> Callable[[Target], Target]:
    def register(run: Target) -> Target:
        TARGETS[run.__name__.removeprefix("fuzz_")] = run, [*map(as_bytes, seeds)]
        return run

    return register


@contextmanager
def on_disk(data: bytes):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        yield Path(file.name)


class Peer:
    """The feed that gets what a parser makes of its frames."""

    def __init__(self):
        self.records, self.refused = [], []
        self.put, self.refuse = self.records.append, self.refused.append

    def report(self, *_):
        pass

    clock = withdraw = report


def checked(records: list):
    """Each record is counted, a good one after them is kept, and each name is safe to pass on."""
    parsed = parse_messages([*records, OPTION], CONTEXT)
    assert parsed.rows == len(records) + 1
    assert all(fault.cause and fault.line <= len(records) for fault in parsed.malformed)
    for batch in parsed.batches:
        assert re.fullmatch(r"[A-Z0-9][A-Z0-9._-]*", batch.underlying)
        assert all(map(str.isprintable, [*batch.sources, *(s.code for s in batch.structures)]))
    return parsed


def as_records(data: bytes) -> list:
    with suppress(ValueError, RecursionError):
        return records if isinstance(records := json.loads(data), list) else [records]
    return []


_TABLE = f"time,underlying,kind,expiry,strike,bid,ask\n{NOW},XYZ,put,2026-06-01,95,1.5,1.6\n"
_CBOE = lines(
    "S&P 500 INDEX,Last: 5000.5",
    '"Date: March 2, 2026 at 3:00 PM EST"',
    "Calls,Last Sale,Bid,Ask,Strike,Puts,Last Sale,Bid,Ask",
    "SPX260618C05000000,9,9,10,5000,SPX260618P05000000,8,8,9",
)
_CBOE_OPTIONS = [{"option": "SPX260618C05000000", "bid": 9, "ask": 10}]
_NAMED = [{"underlying": "XYZ"} | record for record in RECORDS]


@target(
    _TABLE, _TABLE.encode("utf-16"), _CBOE, gzip.compress(_TABLE.encode(), mtime=0),
    *(zipped(_TABLE.encode(), method) for method in (0, 8, 12, 14)),
    _NAMED, lines(*_NAMED),
    {"timestamp": "2026-03-02 15:00:00", "data": {"current_price": 5000, "options": _CBOE_OPTIONS}},
    "Title\nroot;date;expiry;strike;call_bid;put_bid;spot\nXYZ;02.03.2026;01.06.2026;95;7,5;1,5;100",
    "date,ticker,exdate,cp_flag,strike_price,best_bid,am_settlement\n20260302,SPX,20260618,C,5e6,9,1",
    "symbol,bid,ask,style,underlying_bid,underlying_ask\nBTC-26JUN26-90000-C,0.1,0.2,e,9,10",
)  # fmt: skip
def fuzz_file(data: bytes):
    with on_disk(data) as path, suppress(InputError):
        return volfeed.read_quotes(path, as_of=NOW)
    return None


@target(
    lines("date,close", *(f"{2000 + n}-01-05,{100 + n * n % 7}" for n in range(70))),
    "Title\nDate;Last\n13.01.2026;1.000,5\n46000;999",
)
def fuzz_closes(data: bytes):
    with on_disk(data) as path, suppress(InputError):
        return read_history(path)
    return None


@target(RECORDS, *RECORDS)
def fuzz_messages(data: bytes):
    return checked(as_records(data))


@cache
def _good_chain():
    chain = made_up.chain(strikes=np.arange(80, 121, 5))
    return chain, _vols(volfeed.fit(chain, []))


def _vols(result):
    return np.array(
        [result.surface.implied_vol([90, 100, 110], day / 365) for day in (30, 91, 182)]
    )


@target(*RECORDS, RECORDS[2:5])
def fuzz_calibrator(data: bytes):
    """A few odd quotes on top of a good chain may be refused, but leave its surface as it was."""
    records = as_records(data)[:3]
    records = [{"time": NOW} | own for own in records if isinstance(own, dict)]
    batches = checked(records).batches
    if sum(map(len, batches)) == 1:
        return None
    # A later quote rightly moves the valuation time, and the surface with it.
    later = max(batch.times.max() for batch in batches) > from_iso(NOW) + 60 * SECOND
    chain, vols = _good_chain()
    calibrator = volfeed.Calibrator("XYZ", models=[])
    calibrator.update(chain)
    with suppress(FitError, InputError):
        moved = np.abs(_vols(calibrator.update(records)) - vols).max()
        assert later or moved < 0.01, f"the surface has moved by {moved}"
        return moved
    return None


@target(*BROKER_LINES)
def fuzz_broker_text(data: bytes):
    conventions = broker_text.Conventions(None, "near")
    try:
        record = broker_text.parse_line(data.decode(errors="replace"), SPEC_OF, conventions)
    except ValueError:
        return None
    return checked([record])


@target(
    "SPXW  260618C05000000", "26 Jun 5000.00 (SPX2618F5000-E)", "SOL_USDC-26JUN26-1D5-P",
    "코스피200 C 202606 350.0", "코스피위클리M P 2606W2 1,350.0",
)  # fmt: skip
def fuzz_symbols(data: bytes):
    with suppress(ValueError):
        return symbols.terms_of(data.decode(errors="replace"))
    return None


@target(NOW, "2026-06-18", "46000.5", "13/03/2026 3:00 PM EST", "Mar 2 2026", "$1,234.5", "1.000,5")
def fuzz_cells(data: bytes):
    text, spec, read = data.decode(errors="replace"), SPEC_OF("SPX"), []
    with suppress(InputError):
        cells.check_arguments(text)
        cells.asked_time(text, spec, True)
    for convert, second in (
        (cells.number, False), (cells.number, True), (cells.quote_time, spec),
        (cells.expiry_time, spec),
    ):  # fmt: skip
        with suppress(ValueError):
            read.append(convert(text, second))
    return read or None


@target(
    lines(
        "0|H0IFASP0|001|" + "^".join(["F", "090000", *["350.5"] * 36]),
        "0|H0UPCNT0|001|2001^090000^350.1",
        {"header": {"tr_id": "PINGPONG"}},
        {"header": {"tr_id": "H0IOASP0", "tr_key": "C"}, "body": {"rt_cd": "1", "msg_cd": "E"}},
    )
)
def fuzz_kis_frames(data: bytes):
    peer, source = Peer(), venues.KisSource(type="kis", app_key="key", app_secret="secret")
    parse = parser_for(source, SPEC_OF, peer)
    parse("master", zipped(_MASTER.encode()))
    for code in (b"F", b"C", b"2001"):
        parse("register", code)
    for frame in data.split(b"\n"):
        parse("stream", frame)
    checked(peer.records)
    return peer.records


_MASTER = "1|F|x|F 202606|x|0|x|2001\n5|C|x|C 202606|x|350.0|x|2001\nO|P|x|P 2606W2|x|350|x|2001"


@target(_MASTER, *(zipped(_MASTER.encode(), method) for method in (0, 8, 12, 14)))
def fuzz_kis_master(data: bytes):
    try:
        listed, _ = master.read_master(data if data[:2] == b"PK" else zipped(data), SPEC_OF("XYZ"))
    except FeedError:
        return None
    checked([own.record("XYZ") for own in listed])
    return most_informative([own for own in listed if own.kind != "future"], 350.0, 0, 4)


@target(
    lines(
        "35=y|320=list0|146=3|55=C|48=1|167=OPT|201=1|202=100|200=202606|55=F|461=F|541=20260618"
        "|55=S|762=RR|555=1|600=C|608=OC|611=20260618|612=100|623=2|624=1",
        "35=W|52=20260302-15:00:00|48=1|268=2|269=0|270=3.8|271=5|278=a|269=1|270=4|271=5|276=I",
        "35=X|52=20260302-15:00:01|268=2|279=1|278=a|270=3.9|279=0|269=0|55=F|270=100|271=1",
        "35=1|112=test", "35=2|7=1", "35=Y|262=data1|58=no", "35=4|123=Y|36=9",
    )
)  # fmt: skip
def fuzz_fix(data: bytes):
    """A message a line. It is numbered and framed here, or hardly any would pass its checksum."""
    peer = Peer()
    source = venues.FixSource(
        type="fix", host="unused", port=1, sender="A", target="B", symbols={"X": "XYZ"}
    )

    parse = parser_for(source, SPEC_OF, peer)
    parse("sent", b"35=x\x0134=2\x01320=list0\x0155=X\x01")
    connection = Connection(
        source, peer, mock.Mock(), lambda own: parse("received", body_of(own)),
        lambda: parse("lost", b""),
    )  # fmt: skip
    with suppress(FeedError):
        for number, line in enumerate([b"35=A|52=20260302-15:00:00", *data.split(b"\n")], 1):
            body = line.replace(b"|", b"\x01") + b"\x0134=%d\x01" % number
            frame = b"8=FIX.4.4\x019=%d\x01%b" % (len(body), body)
            connection.receive(frame + b"10=%03d\x01" % (sum(frame) % 256))
    checked(peer.records)
    return peer.records


def _of_each_crypto_venue() -> list[bytes]:
    captured = Path(__file__).parents[1] / "tests/released/frames_format1.jsonl"
    entries = [*map(json.loads, captured.read_text().splitlines()[1:])]
    return [
        lines(*(e["text"] for e in entries if e["source"] == name and e["channel"] != "listed"))
        for name in dict.fromkeys(entry["source"] for entry in entries)
    ]


@target(*_of_each_crypto_venue())
def fuzz_crypto(data: bytes):
    """The first line is the listing, and the others are frames. Each venue's parser gets them."""
    peer, (listing, *frames) = Peer(), data.split(b"\n")
    for source in _CRYPTO:
        parse = parser_for(source, SPEC_OF, peer)
        parse("page", listing)
        parse("listed", b"all")
        with suppress(FeedError):
            for frame in frames:
                parse("frame", frame)
    checked(peer.records)
    return peer.records


@target(OPTION, [*RECORDS, BROKER_LINES[1]], lines(*BROKER_LINES))
def fuzz_mqtt(data: bytes):
    parse = mqtt.capture_parser(venues.MqttSource(type="mqtt"), SPEC_OF, peer := Peer())
    parse("message", data)
    parse("retained", b"%d %b" % (from_iso(NOW), data))
    checked(peer.records)
    return peer.records


@target(
    'data_dir = "~/state"\nmodels = ["heston"]\n[redis]\nurl = "redis://unused"\n[http]\nport = 1',
    '[carry]\nrate = 0.03\n[filter]\nmin_days = 1\n[history]\npath = "closes.csv"',
    '[underlyings.xyz.contract]\ntimezone = "Asia/Seoul"\nfixing = 15:30:00\nticks = [[0, 0.1]]',
    '[[sources]]\ntype = "file"\npath = "quotes.csv"\n[[sources]]\ntype = "mqtt"\n'
    'url = "mqtt://unused:1"\npassword = {file = "secret"}\n[mqtt_out]\ntopic = "out"',
    '[[sources]]\ntype = "fix"\nhost = "unused"\nport = 1\nsender = "A"\ntarget = "B"\n'
    'symbols = {X = "XYZ"}\nlogon_fields = {96 = {env = "SECRET"}}',
)
def fuzz_config(data: bytes):
    """Nothing is started, and a secret comes from a stand-in whatever file or variable is named."""
    with (
        on_disk(data) as path,
        mock.patch.object(os, "environ", {"SECRET": "made up", "HOME": str(path.parent)}),
        mock.patch("volfeed.config.section.Path", _SecretFile),
        suppress(InputError),
    ):
        return load_settings(path).calibrations
    return None


class _SecretFile(type(Path())):
    def open(self, *_, **__):
        return io.StringIO("made up")


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    import atheris

    def mutate(data: bytes, most: int, seed: int) -> bytes:
        choice, tokens = random.Random(seed), list(_TOKEN.finditer(data))
        if not tokens or choice.random() < 0.5:
            return atheris.Mutate(data, most)
        start, end = choice.choice(tokens).span()
        return (data[:start] + choice.choice(EDGES).encode() + data[end:])[:most]

    run, seeds = TARGETS[sys.argv[1]]
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    run(seeds[0])  # loads and compiles what it needs before libFuzzer's clock starts
    for name, module in list(sys.modules.items()):
        if name.startswith(("volfeed.adapters", "volfeed.config", "volfeed.market")):
            for function in _functions(vars(module), name):
                atheris.instrument_func(function)
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        flags = ["-max_len=8192", "-timeout=20", *sys.argv[2:]]
        flags += [corpus] if all(flag.startswith("-") for flag in flags) else []
        atheris.Setup([sys.argv[0], *flags], run, custom_mutator=mutate)
        atheris.Fuzz()


def _functions(namespace, module: str):
    for own in namespace.values():
        if getattr(own, "__module__", None) == module:
            if isinstance(own, type):
                yield from _functions(vars(own), module)
            elif hasattr(own, "__code__"):
                yield own


if __name__ == "__main__":
    main()
