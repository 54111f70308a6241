"""A small made-up sample of each layout, saved again in the ways that users save files."""

import csv
import gzip
import io
import re

import pandas as pd
import pytest

import volfeed
from tests.adapters.files.test_reader import CBOE, CBOE_2019, RECORDS

SAMPLES = {
    "records": RECORDS,
    "cboe": CBOE,
    "old cboe": "SPX (S&P 500 INDEX),1300.5,+1.5,\nJan 24 2011 @ 14:00 ET,\n"
    "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
    "11 Mar 1300.00 (SPX1119C1300-E),0.0,0.0,21.3,22.1,0,5,"
    "11 Mar 1300.00 (SPX1119O1300-E),0.0,0.0,25.3,26.1,0,7,\n",
    "cboe 2019": CBOE_2019,
    "datashop": "root,quote_date,expiration,strike,option_type,bid_1545,ask_1545\n"
    "SPXW,2019-06-26,2019-07-19,2902.5,C,41.1,41.7\n",
    "yfinance": "contractSymbol,strike,lastPrice,bid,ask,timestamp\n"
    "SPXW260220C06900000,6900.0,80.5,81.1,82.3,2026-01-30\n",
    "ivolatility": "symbol,date,stock_price_close,option_symbol,style,ask,bid\n"
    "SPX,01/13/2011,1280.5,SPX   110219P01250000,E,15.5,14.5\n",
    "optionmetrics": "date,ticker,exdate,cp_flag,strike_price,best_bid,best_offer\n"
    "20240105,SPX,20240119,C,4700000,41.1,41.7\n",
    "krx": "일자,종목명,종가,거래량\n2023/02/28 (주간),코스피200 C 202303 312.5,5.25,10\n",
}


# Each change is in at least one of these, and each layout is saved in all three ways.
SAVINGS = {
    "European spreadsheet": ("utf-8-sig", ";", str, "My quotes\r\n\r\n", "", bytes),
    "Unicode text": ("utf-16", "\t", str.upper, "", " ", bytes),
    "Korean, packed": ("cp949", ",", str.lower, "호가\r\n\r\n", " ", gzip.compress),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("layout", SAMPLES)
def test_it_reads_like_the_clean_file(tmp_path, layout, saving):
    encoding, separator, case, title, padding, packing = SAVINGS[saving]

    def cell(text):
        decimal = separator == ";" and re.fullmatch(r"\d+\.\d+", text)
        return case(text.replace(".", ",") if decimal else text) + padding

    rows = csv.reader(SAMPLES[layout].splitlines())
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(map(cell, r) for r in rows)
    (tmp_path / "clean").write_text(SAMPLES[layout], "utf-8")
    (tmp_path / "resaved").write_bytes(packing(f"{title}{text.getvalue()}\r\n".encode(encoding)))
    clean, resaved = (volfeed.read_quotes(tmp_path / name) for name in ("clean", "resaved"))
    assert clean.strike.count() > 0
    pd.testing.assert_frame_equal(resaved, clean)
