"""What fuzzing the parsers has found, and each of the fuzzer's targets on its seeds."""

import gzip
import json
import random
import re
import time
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest

import volfeed
from fuzz import parsers
from fuzz.parsers import CONTEXT
from fuzz.samples import EXPIRY, LEG, NOW, OPTION, STRUCTURE, as_bytes, lines, zipped
from volfeed import InputError
from volfeed.adapters import broker_text, cells
from volfeed.adapters.files import text
from volfeed.adapters.files.daily_closes import read_closes
from volfeed.adapters.live.feed import FeedError
from volfeed.adapters.live.fix.wire import fields_of
from volfeed.adapters.live.kis.master import read_master
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.loading import load_settings
from volfeed.market import calendars
from volfeed.market.contracts import underlying_name

SPEC = parsers.SPEC_OF("XYZ")
HEADINGS, ROW = "time,underlying,kind,expiry,strike,bid,source", f"{NOW},XYZ,put,{EXPIRY},95,1,"


@pytest.fixture(autouse=True)
def no_holidays(monkeypatch):
    """An exchange's calendar takes a second to build, and nothing here depends on one."""
    monkeypatch.setattr(calendars, "_decade", lambda *_: calendars.Days(frozenset(), frozenset()))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "input").write_bytes(as_bytes(content))
        return tmp_path / "input"

    return save


@contextmanager
def within(seconds):
    """Of this thread's own time. Each bound is far from both the linear and the quadratic cost."""
    started = time.thread_time()
    yield
    assert time.thread_time() - started < seconds


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


def seeds_of(name):
    return parsers.TARGETS[name][1]


@pytest.mark.parametrize("name", parsers.TARGETS)
def test_each_target_reads_its_seeds(name):
    run, seeds = parsers.TARGETS[name]
    results = [run(seed) for seed in seeds]
    assert results[0] is not None
    assert not (isinstance(results[0], list) and not results[0])


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (STRUCTURE | {"code": "PUT", "strikes": [95], "expiries": [10**400]}, "not a date"),
        (STRUCTURE | {"legs": [LEG | {"strike": nested(2000)}]}, "<list> is not a number"),
        (STRUCTURE | {"legs": [LEG | {"kind": nested(2000)}]}, "kind <list> is not printable"),
        (STRUCTURE | {"legs": [LEG], "code": nested(2000)}, "code <list> is not printable"),
        (STRUCTURE | {"legs": [LEG], "code": "\ud800"}, "is not printable"),
        (STRUCTURE | {"legs": [LEG], "code": "A\nB"}, "is not printable"),
        (STRUCTURE | {"legs": [LEG | {"strike": 5e-324}]}, "strike is below 1e-12"),
        (STRUCTURE | {"legs": [LEG], "reference": 5e-324}, "reference is below 1e-12"),
        ({"kind": "spot", "last": 5e-324}, "last is below 1e-12"),
        ({"kind": "future", "expiry": EXPIRY, "bid": 5e-324}, "bid is below 1e-12"),
        (OPTION | {"strike": 1e-300}, "strike is below 1e-12"),
        (OPTION | {"strike": np.ones(2)}, "strike '<ndarray>' is not a number"),
        (OPTION | {"source": ["desk"]}, "source '<list>' is not"),
        (OPTION | {"bid": 10**400}, "is not a number below"),
        (OPTION | {"bid": True}, "bid '<bool>' is not a number"),
    ],
)
def test_an_absurd_record_is_malformed_and_costs_no_other(record, cause):
    (batch,), (fault,) = parse_messages([record, OPTION], CONTEXT)
    assert cause in fault.cause
    assert len(batch) == 1


def test_an_option_may_be_worth_next_to_nothing():
    assert not parse_messages([OPTION | {"bid": 1e-300}], CONTEXT).malformed


def test_many_underlyings_take_linear_time_and_keep_their_own_terms():
    roots = ["SPX", "SPXW", *(f"A{n}" for n in range(10_000))]
    records = [OPTION | {"underlying": root, "expiry": "2026-03-20"} for root in roots]
    with within(2):
        batches, _ = parse_messages(records, CONTEXT)
    assert [batch.underlying for batch in batches] == ["SPX", *roots[2:]]
    hours = [(own.records["expiry"] / 3.6e12 % 24).round(2).tolist() for own in batches[:2]]
    assert hours == [[13.5, 20], [16]]


@pytest.mark.parametrize(
    "odd",
    [None, "2026-03-02", "2026-02-30T15:00:00Z", "2026-03-02T24:00:00Z", NOW + "\n", "\ud800"],
)
def test_times_read_together_are_those_read_one_by_one(odd):
    choose = random.Random(1).choice
    times = [
        f"20{n:02}-02-28T23:59:59{choose(['', '.5', '.123456789'])}{choose(['Z', '-09:30'])}"
        for n in range(100)
    ]
    assert cells.full_times(times).tolist() == [cells.quote_time(own, SPEC) for own in times]
    records = [OPTION | {"time": own} for own in (odd, *times)]
    together, apart = (parse_messages(own, CONTEXT) for own in (records, records[:2]))
    assert together.malformed == apart.malformed
    assert together.batches[0].times[0] == apart.batches[0].times[0]


@pytest.mark.parametrize(
    "name",
    ["", ".", "..", "../A", "A/B", "A\\B", "{A}", "A}", "A:B", "A+", "A#", 'A"', "A\nB", "A\0",
     "A*", "A=B", "\N{FULLWIDTH SOLIDUS}", "A" * 33],
)  # fmt: skip
def test_no_underlying_can_leave_its_key_topic_label_or_folder(name):
    with pytest.raises(InputError, match="is not a name"):
        underlying_name(name)
    assert not parse_messages([OPTION | {"underlying": name or "/"}], CONTEXT).batches


def test_whatever_becomes_an_underlying_is_plain_ascii():
    records = [OPTION | {"underlying": f"{chr(n)}a{chr(n)}"} for n in range(0x250)]
    names = [batch.underlying for batch in parse_messages(records, CONTEXT).batches]
    assert "SSASS" in names
    assert all(re.fullmatch(r"[A-Z0-9][A-Z0-9._-]*", name) for name in names)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ([OPTION, OPTION | {"source": "a," * 70_000}], "characters long"),
        (lines(HEADINGS, ROW, ROW + '"' + "\ufdfa" * 8000 + '"'), "characters long"),
        (lines('{"time": }', {}, OPTION, [1]), "not a JSON record"),
    ],
    ids=["long cell", "long once normalised", "empty first record"],
)
def test_a_bad_row_costs_a_file_no_other(saved, content, cause):
    quotes = volfeed.read_quotes(saved(content))
    assert len(quotes) == 1
    assert cause in quotes.attrs["malformed"][0]["cause"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{\n"timestamp": 1, "data": []}', "Its keys are 'timestamp', 'data'"),
        (zipped(lines(HEADINGS, ROW), zipfile.ZIP_BZIP2), "deflate"),
        (zipped(lines(HEADINGS, ROW), zipfile.ZIP_LZMA), "deflate"),
        (HEADINGS + ",bid" * 16_000, "over 2000 columns"),
        (lines(*["," * 65_000] * 100), "empty|no known headings"),
    ],
    ids=["no records", "bzip2", "lzma", "wide", "commas"],
)
def test_a_file_is_refused_quickly_with_its_cause(saved, content, cause):
    with within(2), pytest.raises(InputError, match=cause):
        volfeed.read_quotes(saved(content))


def test_packed_json_is_held_to_the_same_ratio_as_text(saved):
    packed = gzip.compress(b"[{}") + gzip.compress(b" " * 2**20) * 33 + gzip.compress(b"]")
    with pytest.raises(InputError, match="250 times its size"):
        text.TextFile(saved(packed))


def test_records_that_each_bring_a_new_key_do_not_widen_the_table(saved):
    path = saved([OPTION | {f"key{n}": 1} for n in range(1000)])
    with text.TextFile(path) as file:
        assert next(file.lines())[1].count(",") < 300
    assert len(volfeed.read_quotes(path)) == 1000


def test_an_impossible_as_of_is_refused_for_a_cboe_download(saved):
    with pytest.raises(InputError, match=r"as_of .* 1970"):
        volfeed.read_quotes(saved(parsers._CBOE), as_of="1800-01-01")


def test_closes_are_not_padded_to_the_width_of_their_headings(saved):
    path = saved(lines("date,close" + "," * 20_000, *["2026-03-02,100"] * 500))
    tracemalloc.start()
    try:
        assert read_closes(path).tolist() == [100]
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_brokers_line_with_an_impossible_year_is_refused():
    with pytest.raises(ValueError, match="between 1971 and 2199"):
        broker_text.parse_line(
            "KOSPI200 0001-01-01 100 call 1/2",
            lambda _: SPEC.model_copy(update={"timezone": "Asia/Seoul", "fixing": SPEC.opens}),
            broker_text.Conventions(),
        )


@pytest.mark.parametrize(
    "body",
    [
        "34=1",
        "35=0|34=x",
        "35=1|34=1",
        "35=4|34=1",
        "x=1",
        "35=0|34=1|95=99|96=a",
        "35=0|34=1|10=0",
    ],
)
def test_a_garbled_fix_message_costs_no_other(body):
    listing = "35=y|320=list0|146=1|55=INDEX"
    snapshot = "35=W|52=20260302-15:00:00|55=INDEX|268=1|269=3|270=100"
    assert [own["last"] for own in parsers.fuzz_fix(lines(listing, snapshot, body))] == [100]


def test_a_long_fix_message_is_read_in_linear_time():
    with within(1.5):
        fields = fields_of(
            b"8=FIX.4.4\x01" + (b"58=" + b"x" * 60 + b"\x01") * 30_000 + b"10=000\x01"
        )
    assert len(fields) == 30_002


@pytest.mark.parametrize("size", range(4066, 4074))
def test_fix_data_may_hold_separators_wherever_the_message_is_cut(size):
    data = "x" * size + "\x01"
    frame = f"8=FIX.4.4\x0195={len(data)}\x0196={data}\x0110=000\x01"
    assert fields_of(frame.encode())[2:] == [(96, data), (10, "000")]


def test_a_bad_fix_instrument_costs_its_list_no_other():
    listing = "35=y|320=list0|146=2|55=BAD|202=x|55=INDEX"
    snapshot = "35=W|52=20260302-15:00:00|55=INDEX|268=1|269=3|270=100"
    assert [record["last"] for record in parsers.fuzz_fix(lines(listing, snapshot))] == [100]


def test_a_nested_frame_or_an_absurd_time_costs_no_other_crypto_frame():
    listing, index, ticker = seeds_of("crypto")[0].split(b"\n")
    absurd = index.replace(b'"timestamp":', b'"timestamp":99999')
    records = parsers.fuzz_crypto(lines(listing, b"[" * 2000, absurd, ticker))
    assert [record["kind"] for record in records] == ["call"]


def test_a_crypto_instrument_with_an_absurd_expiry_is_passed_over():
    listing, _, ticker = seeds_of("crypto")[0].split(b"\n")
    (good,) = json.loads(listing)["result"]
    page = {"result": [good, good | {"expiration_timestamp": 1e20}]}
    assert len(parsers.fuzz_crypto(lines(page, ticker))) == 1


def test_bad_kis_frames_cost_no_other_and_set_no_level():
    book = seeds_of("kis_frames")[0].split(b"\n")[0]
    records = parsers.fuzz_kis_frames(lines("[" * 2000, book, book.replace(b"350.5", b"inf")))
    assert [record["bid"] for record in records] == [350.5, float("inf")]


@pytest.mark.parametrize("strike", ["inf", "nan", "1e-323"])
def test_an_absurd_strike_in_the_kis_master_is_counted(strike):
    rows = (f"5|C|x|C 202606|x|{own}|x|2001" for own in (strike, 350))
    listed, unread = read_master(zipped(lines(*rows)), SPEC)
    assert ([own.strike for own in listed], unread) == ([350], 1)


def test_a_damaged_kis_master_is_refused():
    archive = bytearray(zipped(b"row\n" * 100))
    archive[36] = 0xFF  # the first byte of the packed data
    with pytest.raises(FeedError, match="cannot be read"):
        read_master(bytes(archive), SPEC)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("stale_seconds = " + "9" * 5000, "not valid TOML"),
        ('data_dir = "~nobody-here/state"', "data_dir: .* no user's home"),
        ('[recorder]\npath = "a\\u0000"', "path: .* null character"),
    ],
    ids=["digits", "home", "null"],
)
def test_odd_settings_are_refused_with_their_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        load_settings(saved(content))
