"""What users stored with a released version opens, whole."""

import json
import shutil
from pathlib import Path

import pytest

import volfeed
from tests.released.capture import quotes
from tests.support import servers
from tests.support.servers import until
from volfeed.store.entries import unpack
from volfeed.store.keys import FORMAT

# Years, strike, implied volatility, local volatility and a put's theta, as the version that wrote
# each document gave them.
NUMBERS = {
    "format1/served.json": [
        (0.008, 99.0, 0.206884835298, 0.210670316965, -38.4562411705),
        (0.045, 92.0, 0.218388544873, 0.226660589757, -3.59704092978),
        (0.15, 104.0, 0.195896725011, 0.193229644884, -7.09592923432),
        (1.2, 70.0, 0.225742062602, 0.24921703609, -0.805154594147),
        (6.0, 120.0, 0.184518963513, 0.183252080983, 0.311891953944),
    ],
    "clock_document.json": [
        (0.008, 99.0, 0.199470242498, 0.211813967926, -38.9442030657),
        (0.045, 92.0, 0.250494927768, 0.248876710587, -5.28851064846),
        (0.15, 104.0, 0.199003025014, 0.0710291019461, -9.10003092158),
        (1.2, 70.0, 0.18051873982, 0.17468511119, -0.707165595209),
        (6.0, 120.0, 0.175537066046, 0.17468511119, -1.90850794584),
    ],
}


@pytest.fixture(params=range(1, FORMAT + 1))
def kept(request, tmp_path):
    """A copy with fresh times, so that retention leaves the history alone."""
    original = Path(__file__).with_name(f"format{request.param}")
    shutil.copytree(original, tmp_path / "data", copy_function=shutil.copy)
    return tmp_path / "data", json.loads((original / "served.json").read_text())


def terms(book):
    fields = ("kind", "expiry", "strike", "time", "source", "bid", "ask", "last", "rejected")
    return sorted(str([row[field] for field in fields]) for row in book)


def test_a_daemon_resumes_from_the_state(kept, start):
    folder, served = kept
    before, (alert,) = served["surface"], served["alerts"]
    daemon = start("run", folder / "settings.toml", "--data-dir", folder).ready()
    after = daemon.surface("XYZ", lambda own: own["sequence"] > before["sequence"] + 1000)
    assert (after["as_of"], set(after["models"])) == (before["as_of"], {"heston", "sabr"})
    old, new = (volfeed.from_document(own).implied_vol([90, 110], 0.4) for own in (before, after))
    assert new == pytest.approx(old, abs=1e-3)
    assert terms(daemon.get("/v1/books/XYZ").json()) == terms(served["book"])
    assert daemon.alerts("parity") == [alert]

    for seconds in (61, 64, 67):
        daemon.post(more := quotes(seconds, broken=False))
    daemon.drained(served["received"] + 3 * len(more))
    until(lambda: not daemon.alerts("parity"))
    told = [(own["id"], own["state"]) for own in daemon.stream("alerts", "XYZ", 100)]
    assert told == [(alert["id"], "firing"), (alert["id"], "resolved")]
    assert [line for line in daemon.log if line["level"] in ("warning", "error")] == []


def test_the_history_is_read_and_the_recording_replays(kept, short_searches):
    folder, served = kept

    def history(*words):
        done = servers.volfeed("history", "XYZ", "--data-dir", folder, "--json", *words)
        return json.loads(done.stdout)

    assert [row["atm_30d"] for row in history()] == pytest.approx([0.2, 0.2], abs=2e-3)
    assert history("--alerts") == served["alerts"]
    past = volfeed.from_document(history("--at", "2026-03-02T15:00:30Z"))
    assert past.implied_vol(past.forward(0.25), 0.25) == pytest.approx(0.2, abs=1e-3)
    replayed = servers.replayed(*folder.glob("history/*/quotes"))
    assert replayed["read"] == served["received"]
    assert [own["strike"] for own in replayed["alerts"] if own["type"] == "parity"] == [100]


def test_a_compressed_entry_of_quotes_opens():
    stored = json.loads(Path(__file__).with_name("entry_format2.json").read_text())
    batch = unpack("XYZ", {name.encode(): bytes.fromhex(own) for name, own in stored.items()}).batch
    prices = batch.records[["kind", "strike", "bid", "ask"]].tolist()
    assert (prices, batch.sources) == ([(0, 95, 7.25, 7.75), (1, 105, 6.5, 7.0)], ("desk",))


@pytest.mark.parametrize("name", NUMBERS)
def test_a_document_gives_the_numbers_that_it_gave(name):
    stored = json.loads((Path(__file__).parent / name).read_text())
    surface = volfeed.from_document(stored.get("surface", stored))
    for years, strike, *numbers in NUMBERS[name]:
        vols = surface.implied_vol(strike, years), surface.local_vol(strike, years)
        theta = surface.greeks(strike, years, "put")["theta"]
        assert [*vols, theta] == pytest.approx(numbers, rel=1e-9)


def test_a_document_with_a_future_for_each_expiry_opens_as_one():
    stored = json.loads(Path(__file__).with_name("futures_document.json").read_text())
    surface = volfeed.from_document(stored)
    forwards = [surface.forward(days / 365) for days in (1, 45, 900)]
    assert forwards == pytest.approx([60, 64, 68], rel=1e-4)
    assert surface.implied_vol(64, 45 / 365) == pytest.approx(0.660646834751, rel=1e-9)


def test_a_stocks_document_gives_the_american_prices_that_it_gave():
    stored = json.loads(Path(__file__).with_name("stock_document.json").read_text())
    surface = volfeed.from_document(stored)
    prices = [surface.price(k, 0.4, kind, "american") for k, kind in ((55, "put"), (40, "call"))]
    assert prices == pytest.approx([6.78098, 10.30279], abs=1e-3)


def test_a_capture_of_format_1_gives_its_quotes():
    """Each venue has one made-up call, with its index."""
    quotes = volfeed.read_quotes(Path(__file__).with_name("frames_format1.jsonl"))
    calls = quotes[quotes.kind == "call"][["source", "underlying", "premium", "bid", "bid_size"]]
    assert sorted(map(tuple, calls.to_numpy())) == [
        ("binance", "ETH", "cash", 200, 10),
        ("bybit", "BTC", "cash", 5000, 10),
        ("deribit", "BTC", "coin", 0.05, 10),
        ("okx", "BTC", "coin", 0.05, 10),
    ]
    assert (len(quotes), quotes.attrs["markets"]["BTC"]) == (8, "crypto-linear")
