import gzip
import zipfile

import pandas as pd
import pytest

import volfeed
from tests.support import made_up, measures, real_data, servers


@pytest.mark.parametrize(
    ("name", "options", "count", "as_of"),
    [
        ("cboe-spx-2011-01-24.csv", {}, 1920, "2011-01-24T19:03Z"),
        ("cboe-spx-2022-12-12-emptied.csv", {}, 19_156, "2022-12-12T21:15Z"),
        ("cboe-spy-2025-04-30.csv", {}, 4518, "2025-04-30T20:15Z"),
        ("cboe-rut-2023-09-20.json", {}, 6680, "2023-09-20T20:15Z"),
        ("datashop-spxw-2019-06-26.csv", {"underlying": "SPXW"}, 10_384, "2019-06-26T19:45Z"),
        ("yfinance-spx-2026-01-30.csv", {"as_of": "2026-01-30"}, 17_107, "2026-01-30T21:15Z"),
        ("ivolatility-spx-2011-01.csv", {}, 9832, "2011-01-07T21:15Z"),
        ("krx-kospi200-2023-02-28.csv", {}, 74, "2023-02-28T06:45Z"),
    ],
)
def test_a_vendors_file_reads_whole_and_fits(name, options, count, as_of):
    quotes = volfeed.read_quotes(real_data.path(f"vendor/{name}"), **options)
    assert (quotes.strike.count(), quotes.attrs.get("malformed")) == (count, None)
    result = volfeed.fit(quotes, models=[])
    assert result.surface.as_of == pd.Timestamp(as_of)
    assert "krx" in name or measures.inside_of(result).mean() > 0.97


def test_krx_futures_and_what_a_file_lacks():
    path = real_data.path("vendor/krx-kospi200-futures-2026-04-14.csv")
    quotes = volfeed.read_quotes(path, as_of="2026-04-14")
    front = quotes[quotes.expiry == quotes.expiry.min()]
    assert front["last"].tolist() == [899.95, 907.85]
    assert (quotes.kind == "future").sum() + len(quotes.attrs["malformed"]) == 26
    for name, flag in (
        ("yfinance-spx-2026-01-30", "--as-of"),
        ("datashop-spxw-2019-06-26", "--underlying"),
    ):
        with pytest.raises(volfeed.InputError, match=flag):
            volfeed.read_quotes(real_data.path(f"vendor/{name}.csv"))
    done = servers.volfeed("fit", real_data.path("vendor/cboe-spx-2022-12-12-emptied.csv"))
    assert "758 of them two-sided; almost nothing" in done.stderr


@pytest.mark.parametrize("name", ["BTC", "ETH"])
def test_our_forwards_are_deribits_own_within_the_parity_spreads(name):
    path = real_data.path("vendor/deribit-2026-02-05-marks.csv")
    surface, marks = volfeed.fit(path, [], underlying=name).surface, pd.read_csv(path)
    for expiry, own in marks[marks.currency == name].groupby("expiry_datetime"):
        spreads = (own.ask_price - own.bid_price).groupby(own.strike).sum(min_count=2)
        ours = surface.forward(pd.Timestamp(expiry))
        assert ours == pytest.approx(own.underlying.median(), rel=spreads.min())


@pytest.mark.parametrize("form", ["parquet", "xlsx", "jsonl", "json", "zip", "shuffled"])
def test_each_container_reads_like_csv(tmp_path, form):
    quotes = pd.DataFrame(made_up.records(made_up.chain()))
    quotes.to_csv(clean := tmp_path / "clean.csv", index=False)
    path = tmp_path / f"quotes.{form}"
    if form == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
            packed.write(clean, "quotes.csv")
    elif form.startswith("json"):
        quotes.to_json(path, orient="records", lines=form == "jsonl")
    elif form == "shuffled":
        quotes.iloc[:, ::-1].to_csv(path)
    else:
        getattr(quotes, {"xlsx": "to_excel"}.get(form, "to_parquet"))(path, index=False)
    pd.testing.assert_frame_equal(volfeed.read_quotes(path), volfeed.read_quotes(clean))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "date,ticker,exdate,cp_flag,strike_price,best_bid,best_offer,am_settlement\n"
            "20240105,SPX,20240119,C,4700000,41.1,41.7,1",
            {},
        ),
        (
            "underlying_symbol,quote_datetime,root,expiration,strike,option_type,close,bid,ask\n"
            "^SPX,2024-01-05 16:15:00,SPX,2024-01-19,4700,C,0,41.1,41.7",
            {},
        ),
        (
            "Date;Expiry;Call Bid;Call Ask;Strike;Put Bid;Put Ask\n"
            "05/01/2024;19/01/2024;41,1;41,7;4.700,00;33,1;33,7",
            {"underlying": "SPX"},
        ),
        (
            "when,Ticker,Type,Maturity,K,b,a\n05/01/2024,SPX,Call,2024-01-19,4700,41.1,41.7",
            {"columns": {"time": "when", "strike": "K", "bid": "b", "ask": "a"}, "day_first": True},
        ),
    ],
    ids=["OptionMetrics", "DataShop intervals", "side by side", "own names"],
)
def test_made_up_layouts(tmp_path, text, options):
    (path := tmp_path / "quotes.csv").write_text(text)
    call = volfeed.read_quotes(path, **options).iloc[0]
    assert [*call[["underlying", "kind", "strike", "bid", "ask"]]] == [
        "SPX",
        "call",
        4700,
        41.1,
        41.7,
    ]
    assert [f"{call[n]:%m-%d %H:%M}" for n in ("time", "expiry")] == ["01-05 21:15", "01-19 14:30"]


def test_a_packed_flood_is_cut_short(tmp_path):
    (path := tmp_path / "flood.gz").write_bytes(gzip.compress(b"x" * 2**26))
    with pytest.raises(volfeed.InputError, match="unpacks to over"):
        volfeed.read_quotes(path)
