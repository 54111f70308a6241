import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volfeed
from tests.support import real_data

RECORDS = """time,underlying,kind,expiry,strike,bid,ask
2026-03-16T10:00:00,KOSPI200,call,2026-04-09,352.5,5.25,5.3
2026-03-16T10:00:01,KOSPI200,put,2026-04-09,352.5,,7.5
"""
CBOE = """S&P 500 INDEX,Last: 4700.5,Change:  1.5
"Date: January 7, 2024 at 9:00 AM EST",Bid: 4690,Ask: 4710,Size: 1*1,Volume: 0
Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest,Strike,\
Puts,Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest
Fri Jan 19 2024,SPX240119C04700000,0,0,41.1,41.7,3,0,0,0,9,4700.00,\
SPX240119P04700000,0,0,33.1,33.7,0,0,0,0,0
Fri Jan 19 2024,SPXW240119C04700000,0,0,42.5,42.8,0,0,0,0,0,4700.00,\
SPXW240119P04700000,0,0,0,34.8,0,0,0,0,0
"""
CBOE_2019 = """^SPX (Standard & Poors 500 Index),2881.4,0.0
May 13 2019 @ 14:47 ET,Bid,2856.41,Ask,2901.86,Size,1x1,Vol,
Expiration Date,Calls,Last Sale,Net,Bid,Ask,Vol,IV,Delta,Gamma,Open Int,Strike,\
Puts,Last Sale,Net,Bid,Ask,Vol,IV,Delta,Gamma,Open Int
06/21/2019,SPX190621C02900000,0,0,41.1,41.7,3,0,0,0,9,2900.000,\
SPX190621P02900000,0,0,53.1,53.7,0,0,0,0,0
"""


def read(tmp_path, content):
    (path := tmp_path / "quotes").write_bytes(content)
    return volfeed.read_quotes(path)


def test_records_take_the_exchanges_zone_and_fixing(tmp_path):
    call, put = read(tmp_path, RECORDS.encode()).itertuples()
    assert call.time == pd.Timestamp("2026-03-16T01:00Z")
    assert call.expiry == pd.Timestamp("2026-04-09T06:30Z")
    assert (call.strike, call.bid, call.ask, pd.isna(put.bid)) == (352.5, 5.25, 5.3, True)


def test_cboes_weekend_download_is_fridays_close_with_two_series(tmp_path):
    quotes = read(tmp_path, CBOE.encode())
    assert set(quotes.time) == {pd.Timestamp("2024-01-05T21:15Z")}
    assert [str(at.time()) for at in quotes.expiry.dropna().unique()] == ["14:30:00", "21:00:00"]
    assert quotes.query("kind == 'spot'")["last"].tolist() == [4700.5]
    assert quotes.query("kind == 'call'").bid.tolist() == [41.1, 42.5]


@pytest.mark.parametrize(
    ("clock", "time"), [("14:47", "2019-05-13T18:47Z"), ("04:47", "2019-05-10T20:15Z")]
)
def test_a_title_that_labels_the_underlyings_bid_and_ask_is_not_the_headings(tmp_path, clock, time):
    quotes = read(tmp_path, CBOE_2019.replace("14:47", clock).encode())
    assert set(quotes.time) == {pd.Timestamp(time)}
    assert quotes.query("kind == 'spot'")["last"].tolist() == [2881.4]
    assert quotes.query("kind != 'spot'").bid.tolist() == [41.1, 53.1]
    assert "malformed" not in quotes.attrs


@pytest.mark.parametrize(
    "spelled",
    [
        RECORDS.replace("2026-04-09", "46121").replace("3", "\N{FULLWIDTH DIGIT THREE}"),
        f"{RECORDS}\n,,,,,,\n",
        RECORDS.replace("2026-04-09", "9 Apr 2026"),
    ],
    ids=["spreadsheet", "empty rows", "month by name"],
)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, spelled):
    clean = read(tmp_path, RECORDS.encode())
    pd.testing.assert_frame_equal(read(tmp_path, spelled.encode()), clean)


@settings(max_examples=15)
@given(junk=st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=60))
def test_a_bad_row_loses_nothing_else(tmp_path_factory, junk):
    head, first, second = RECORDS.splitlines()
    bad = first.replace("352.5", f"x{junk}")
    quotes = read(tmp_path_factory.mktemp("junk"), "\n".join([head, first, bad, second]).encode())
    assert len(quotes) == 2
    assert [fault["line"] for fault in quotes.attrs["malformed"]] == [3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"PK\x03\x04", "not a zip"),
        (b"time,kind,expiry,strike,bid\n", "no underlying column"),
        (RECORDS.splitlines()[0].encode(), "no quotes"),
        (RECORDS.replace("2026-04-09", "09/04/2026").encode(), "--day-first"),
        (CBOE.replace("Net,Bid,Ask", "Bid,Bid,Ask", 1).encode(), "moved"),
        (b"x" * 100_000, "characters long"),
    ],
    ids=range(7),
)
def test_an_unusable_file_says_why(tmp_path, content, cause):
    with pytest.raises(volfeed.InputError, match=cause):
        read(tmp_path, content)


def test_the_real_spx_download():
    quotes = real_data.chain("SPX")
    assert (quotes.kind != "spot").sum() == 21_038
    assert quotes.expiry[quotes.expiry > quotes.time].nunique() == 59
