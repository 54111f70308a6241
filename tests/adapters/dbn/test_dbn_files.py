"""DBN files, alone and as Databento delivers a batch."""

import gzip
import math
import shutil
import subprocess
import sys
import zipfile
from contextlib import ExitStack

import databento_dbn as dbn
import numpy as np
import pandas as pd
import pytest
import zstandard

import volfeed
from tests.support import real_data
from tests.support.servers import replayed
from tests.support.venues import databento as wire
from tests.support.venues.databento import CME, OPRA, SECOND
from volfeed.adapters.context import Context
from volfeed.adapters.dbn import merging
from volfeed.adapters.files.text import TextFile
from volfeed.adapters.formats import read_quote_file
from volfeed.config.settings import Settings
from volfeed.config.sources import FileSource
from volfeed.daemon.ingest.sources import Recording, open_source
from volfeed.errors import InputError

MONDAY, DAY = pd.Timestamp("2026-03-02T00:00Z").value, 86_400 * SECOND
FRIDAY = pd.Timestamp("2026-03-20T13:30Z")


def option(number, root="ES", **terms):
    usual = {"kind": "call", "expiry": FRIDAY, "strike": 6000 + number, "exercise": "american"}
    return usual | {"id": number, "root": root, "bid": 1.0, "ask": 2.0} | terms


def quotes_of(*days, dataset=CME, start=MONDAY, mapped=True, version=3):
    """A quote a minute, of each of each day's contracts."""
    schema = "cbbo-1m" if dataset == OPRA else "bbo-1m"
    ids = [{wire.symbol_of(own, dataset): own["id"] for own in day} for day in days if mapped]
    head = wire.metadata(dataset, schema, start, start + len(days) * DAY, ids, version)
    return head + b"".join(
        wire.top(own, schema, start + n * DAY + (900 + minute) * 60 * SECOND)
        for n, day in enumerate(days)
        for minute, own in enumerate(day)
    )


def definitions_of(*days, dataset=CME, start=MONDAY):
    head = wire.metadata(dataset, "definition", start, start + len(days) * DAY)
    records = (
        wire.definition(own, dataset, start + n * DAY) for n, day in enumerate(days) for own in day
    )
    return head + b"".join(records)


def saved(path, data):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(zstandard.compress(data) if path.suffix == ".zst" else data)
    return path


def read(path, *columns, **given):
    quotes = volfeed.read_quotes(path, **given)
    faults = [(own["line"], own["cause"]) for own in quotes.attrs.get("malformed", [])]
    return quotes[[*columns] if columns else "strike"].to_numpy().tolist(), faults


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("opra-cbbo-1s", ["2025-02-20 14:30:03", "AAPL", "2025-02-21 21:00", 0.22, 0.24, 9]),
        ("opra-cbbo-1m", ["2025-02-20 14:33", "AAPL", "2025-02-21 21:00", 0.34, 0.36, 62]),
        ("glbx-bbo-1s", ["2020-12-28 00:00:03", "ES", "2021-03-19 13:30", 3702.5, 3702.75, 2]),
        (
            "glbx-mbp-1",
            ["2020-12-28 00:00:00.076436", "ES", "2021-03-19 13:30", 3702.25, 3702.75, 21],
        ),
        ("glbx-live", ["2023-11-20 20:01:35.836184", "ES", "2024-12-20 14:30", 4746, 4756, 2]),
    ],
)
def test_the_makers_samples(name, last):
    path = real_data.path(f"wire/databento-{name}.dbn.zst")
    rows, faults = read(path, "time", "underlying", "expiry", "bid", "ask", "bid_size")
    time, underlying, expiry, *top = last
    assert rows[-1] == [
        pd.Timestamp(time, tz="UTC"),
        underlying,
        pd.Timestamp(expiry, tz="UTC"),
        *top,
    ]
    assert (len(rows), faults) == (4, [])


def test_the_makers_opra_definition_and_statistics_serve_a_file_with_no_mappings(tmp_path):
    for schema in ("definition", "statistics"):
        shutil.copy(real_data.path(f"wire/databento-opra-{schema}.dbn.zst"), tmp_path)
    start = pd.Timestamp("2025-02-20T00:00Z").value
    data = quotes_of([option(16783963)], dataset=OPRA, start=start, mapped=False)
    rows, _ = read(saved(tmp_path / "all.dbn", data), "expiry", "exercise", "open_interest")
    assert rows == [[pd.Timestamp("2025-02-21T21:00Z"), "american", 57924]]


@pytest.mark.parametrize(("dataset", "mapped"), [(OPRA, True), (OPRA, False), (CME, True)])
def test_each_day_has_its_own_ids(dataset, mapped, tmp_path):
    one, two = option(1), option(2)
    days = [one, two], [one | {"id": 2}, two | {"id": 1}], [one], [two | {"id": 1}], [one]
    if dataset == CME or not mapped:
        saved(tmp_path / "d.dbn", definitions_of(*days, dataset=dataset))
    path = saved(tmp_path / "q.dbn", quotes_of(*days, dataset=dataset, mapped=mapped))
    assert read(path) == ([6001, 6002, 6001, 6002, 6001, 6002, 6001], [])


def test_definitions_are_found_wherever_a_download_leaves_them(tmp_path):
    quotes, definitions = quotes_of([option(1)]), definitions_of([option(1)])

    def zipped(path, **members):
        with zipfile.ZipFile(saved(path, b""), "w", zipfile.ZIP_DEFLATED) as packed:
            packed.writestr("manifest.json", "{}")
            for name, data in members.items():
                packed.writestr(f"{name}.dbn.zst", zstandard.compress(data))
        return path

    alone = saved(tmp_path / "alone/q.dbn.zst", quotes)
    with pytest.raises(InputError, match="not defined: download the schema definition of GLBX"):
        read(alone)
    far = saved(tmp_path / "far/d", gzip.compress(definitions))
    with pytest.raises(InputError, match="its schema is definition, which has no quotes"):
        read(far)
    with ExitStack() as files:
        recording = Recording([far, alone], FileSource(type="file", path=far), Settings(), files)
        assert [piece.parsed.rows for piece in recording._pieces] == [1]

    zipped(tmp_path / "jobs/GLBX-2.zip", d=definitions)
    saved(tmp_path / "later/d.dbn", definitions_of([option(1) | {"id": 7}], start=MONDAY + 9 * DAY))
    live = wire.mapping(option(1), CME, MONDAY) + wire.top(option(1), "bbo-1s", MONDAY)
    for path in (
        zipped(tmp_path / "zip/both.zip", q=quotes, d=definitions),
        zipped(tmp_path / "jobs/GLBX-1.zip", q=quotes),
        job := saved(tmp_path / "jobs/GLBX-3/q.dbn.zst", quotes),
        job.parent,
        saved(tmp_path / "later/q.dbn", quotes),
        saved(tmp_path / "later/live.dbn", wire.metadata(CME) + live),
    ):
        assert read(path) == ([6001], []), path


def test_files_of_the_same_hours_are_merged_and_a_bad_one_costs_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(merging, "PIECE_ROWS", 2)
    options, future = [option(n) for n in (1, 2, 3)], option(9, kind="future", strike=math.nan)
    saved(tmp_path / "a.dbn", quotes_of(options, options, start=MONDAY + DAY))
    saved(tmp_path / "b.dbn", quotes_of([future] * 3, [future] * 3, start=MONDAY + DAY))
    saved(tmp_path / "c.dbn", quotes_of(options))
    saved(tmp_path / "d.dbn", definitions_of([*options, future], [], []))
    saved(tmp_path / "e.dbn", quotes_of(options)[:20])
    with TextFile(tmp_path) as file:
        pieces = [*read_quote_file(file, Context(Settings().spec, ""))]
    times = np.concatenate([batch.records["time"] for own in pieces for batch in own.batches])
    assert (len(times), bool((np.diff(times) >= 0).all())) == (15, True)
    causes = [fault.cause for own in pieces for fault in own.malformed]
    assert causes == ["e.dbn: it is cut short within its metadata"]


def test_underlyings_are_named_and_chosen(tmp_path):
    roots = {"E1A": "ESH6", "LO": "CLJ6", "OZS": "ZSK26", "S0": "SR3H7"}
    quotes = [option(n, root, delivers=roots[root]) for n, root in enumerate(roots)]
    saved(tmp_path / "d.dbn", definitions_of(quotes))
    path = saved(tmp_path / "q.dbn", quotes_of([*quotes, option(8)]))
    missing = [(5, "instrument ESH6 C6008 is quoted but not defined")]
    assert read(path, "underlying") == ([["ES"], ["CL"], ["ZS"], ["S0"]], missing)
    assert read(path, underlying="cl")[0] == [6001]
    assert volfeed.read_quotes(path).attrs["markets"]["CL"] == "future"
    path = saved(tmp_path / "o.dbn", quotes_of([option(1, "XYZ")], dataset=OPRA))
    assert read(path, "exercise", market="us-index")[0] == [["european"]]


@pytest.mark.parametrize(
    ("version", "record"),
    [(1, dbn.InstrumentDefMsgV1), (2, dbn.InstrumentDefMsgV2), (3, dbn.InstrumentDefMsgV2)],
)
def test_older_versions(version, record, tmp_path):
    old = np.zeros(1, record._dtypes)
    new = np.frombuffer(wire.definition(option(1), CME, MONDAY), dbn.InstrumentDefMsg._dtypes)
    for name in {*old.dtype.names} & {*new.dtype.names}:
        old[name] = new[name]
    old["length"] = record.size_hint // 4
    data = wire.metadata(CME, "definition", MONDAY, MONDAY + DAY, version=version) + old.tobytes()
    assert (data[3], dbn.DBNDecoder().write_and_decode(data)[1].pretty_strike_price) == (
        version,
        6001,
    )
    saved(tmp_path / "d.dbn", data)
    path = saved(tmp_path / "q.dbn", quotes_of([option(1)], version=version))
    assert read(path, "strike", "expiry", "exercise") == ([[6001, FRIDAY, "american"]], [])


def test_damage_is_named_and_what_came_before_it_is_kept(tmp_path):
    data, path = quotes_of([option(n, "SPY") for n in (1, 2, 3)], dataset=OPRA), tmp_path / "q"
    cut = "the file is cut short within a record"
    assert read(saved(path, data[:-9])) == ([6001, 6002], [(3, cut)])
    for header in (b"\0\xc1", b"\x05\xc1", b"\x14\xfe"):  # no length, too short, no type
        strikes, ((record, cause),) = read(saved(path, data[:-160] + header + data[-158:]))
        assert (strikes, record) == ([6001], 2)
        assert cause.startswith("reading stops, because a record is damaged: ")
    frames = zstandard.compress(data[:-80]), zstandard.compress(data[-80:])
    assert read(saved(path, b"".join(frames))) == ([6001, 6002, 6003], [])
    cut = (
        "the file is cut short or damaged: "
        "Compressed file ended before the end-of-stream marker was reached"
    )
    assert read(saved(path, b"".join(frames)[:-9])) == ([6001, 6002], [(3, cut)])
    strikes, ((_, cause), *_) = read(saved(path, frames[0] + b"rubbish" * 9))
    assert (strikes, cause.startswith("the file is cut short or damaged")) == ([6001, 6002], True)
    for bad, words in [
        (data[:150], "cut short within its metadata"),
        (data[:3] + b"\x04" + data[4:], "newer version of DBN"),
        (data[:112] + b"\xff" * 4 + data[116:], "its metadata is damaged"),
        (wire.metadata("XNAS.ITCH", "mbp-1"), "the dataset is XNAS.ITCH"),
        (wire.metadata(OPRA, "trades"), "its schema is trades, which has no quotes"),
    ]:
        with pytest.raises(InputError, match=f"^{path}: .*{words}"):
            read(saved(path, bad))


def test_metadata_has_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("volfeed.adapters.dbn.records.MOST_METADATA", 2**20)
    with pytest.raises(InputError, match="its metadata is damaged: it is over 1 MiB long"):
        read(saved(tmp_path / "q.dbn", b"DBN\x03\xff\xff\xff\x7f" + bytes(2**21)))


def test_a_definition_whose_text_is_not_utf8_costs_no_other(tmp_path):
    quotes = [option(1), option(2)]
    saved(tmp_path / "d.dbn", definitions_of(quotes).replace(b"C6001", b"\xff6001"))
    missing = [(2, "instrument ESH6 C6001 is quoted but not defined")]
    assert read(saved(tmp_path / "q.dbn", quotes_of(quotes))) == ([6002], missing)


def test_a_book_of_ten_levels_with_send_times_gives_its_top(tmp_path):
    levels = [dbn.BidAskPair((10 - n) * SECOND, (11 + n) * SECOND, 3, 4) for n in range(10)]
    book = dbn.MBP10Msg(1, 1, MONDAY, 0, 1, dbn.Action.ADD, dbn.Side.BID, 0, MONDAY, levels=levels)
    head = dbn.Metadata(CME, MONDAY, None, dbn.SType.INSTRUMENT_ID, dbn.Schema.MBP_10, ts_out=True)
    sent = bytes([book.record_size() // 4 + 2]) + bytes(book)[1:] + MONDAY.to_bytes(8, "little")
    saved(tmp_path / "d.dbn", definitions_of([option(1)]))
    path = saved(tmp_path / "q.dbn", head.encode() + sent * 2)
    assert read(path, "bid", "ask", "ask_size") == ([[10, 11, 4]] * 2, [])


@pytest.mark.parametrize("given", ["q.dbn.zst", "", "q.zip"])
def test_unpacking_has_its_limit(given, tmp_path, monkeypatch):
    monkeypatch.setattr("volfeed.adapters.files.text._FREELY_UNPACKED", 2**20)
    data = quotes_of([option(1, "SPY")], dataset=OPRA)
    path = saved(tmp_path / "q.dbn.zst", data + data[-80:] * 40_000)
    with zipfile.ZipFile(tmp_path / "q.zip", "w") as packed:
        packed.write(path, path.name)
    strikes, faults = read(tmp_path / given)
    assert len(strikes) < 14_000
    assert faults[0][1].endswith("it unpacks to over 250 times its size")


def test_of_a_file_that_is_too_long_each_contracts_last_quote_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("volfeed.api.inputs._MOST_PIECES", 2)
    monkeypatch.setattr(merging, "PIECE_ROWS", 1)
    days = [[option(1, "SPY", bid=n), option(2, "SPY", bid=n)][: 1 + n % 2] for n in range(1, 5)]
    path = saved(tmp_path / "q.dbn", quotes_of(*days, dataset=OPRA))
    assert read(path, "strike", "bid")[0] == [[6002, 3], [6001, 4]]
    assert read(path, "strike", "bid", as_of="2026-03-03")[0] == [[6002, 1], [6001, 2]]
    assert "last quote" in volfeed.read_quotes(path).attrs["assumed"]["quotes"]
    with pytest.raises(InputError, match="no quote is from 2026-03-01 or earlier"):
        read(path, as_of="2026-03-01")


def test_text_may_be_packed_with_zstandard_and_may_begin_with_dbn(tmp_path):
    text = b"DBN,time,underlying,kind,expiry,strike,bid\n,2026-03-02,X,put,2026-03-20,95,1\n"
    assert read(saved(tmp_path / "q.csv.zst", text)) == ([95], [])


def test_a_growing_file_is_not_followed(tmp_path):
    source = FileSource(type="file", path=saved(tmp_path / "q.dbn", b""), follow=True)
    with pytest.raises(InputError, match="cannot be followed, but a folder can"):
        open_source(source, Settings(), ExitStack())


@pytest.mark.slow
def test_without_the_extra_the_rest_imports_and_a_file_names_it(tmp_path):
    path = saved(tmp_path / "q.dbn", quotes_of([option(1)]))
    script = (
        "import sys; sys.modules['databento'] = sys.modules['databento_dbn'] = None\n"
        "import volfeed.daemon.app, volfeed.cli.main; volfeed.cli.main.main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", path], capture_output=True, text=True
    )
    assert "Databento's DBN needs an extra: pip install 'volfeed[databento]'" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_real_chain_fits_and_replays_as_its_own_file_does(tmp_path, short_searches):
    chain, now = wire.cme_chain(), pd.Timestamp.now("UTC").floor("min")
    quotes, start = chain.assign(id=chain.index).to_dict("records"), now.floor("D").value
    tops = b"".join(wire.top(own, "bbo-1m", now.value) for own in quotes)
    path = saved(tmp_path / "a/q.dbn.zst", wire.metadata(CME, "bbo-1m", start, start + DAY) + tops)
    definitions = saved(tmp_path / "b/d.dbn.zst", definitions_of(quotes, start=start))
    expected = volfeed.fit(chain.assign(time=now), []).surface
    vols = [expected.implied_vol(3200, expiry) for expiry in expected.expiries]
    fitted = volfeed.fit(tmp_path, []).surface
    assert [fitted.implied_vol(3200, own) for own in expected.expiries] == pytest.approx(vols)
    account = replayed(path, definitions)
    assert (account["read"], account["latest"]["ES"]["expiries"]) == (len(chain), 2)
