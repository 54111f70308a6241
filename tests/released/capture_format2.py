"""Keep what release 23560a4 stored and offered: `python -m tests.released.capture_format2`.

It was run once, with that release installed, on made-up quotes. What it made is never changed.
"""

import json
import shutil
import tempfile
from pathlib import Path

import volfeed
from tests.released.capture import SPREAD, compact, quotes
from tests.released.offered import offered
from tests.support import stocks
from tests.support.made_up import at, records
from tests.support.servers import Daemon, until

KEPT = Path(__file__).with_name("format2")
SETTINGS = """models = ["heston", "sabr"]
stale_seconds = 1e9
recorder.quotes = true

[underlyings.XYZ]
events = [{ time = 2026-07-01T12:00:00Z, name = "earnings" }]

[underlyings.ABC]
market = "us-stock"

[notes.a]
paths = 1000

[notes.a.terms]
underlyings = [{ name = "XYZ", initial = 130 }]
coupon = 0.06
barriers = [inf, 0.9]
knock_in = 0.8
issued = 2026-02-27
months = 1
"""
POINTS = [(0.008, 0.99), (0.045, 0.92), (0.15, 1.04), (0.4, 1.1), (1.2, 0.7), (6.0, 1.2)]


def stock_quotes(seconds):
    return records(stocks.american(dividend=0.75).assign(underlying="ABC", time=at(seconds)))


def numbers_of(document):
    """What a document gives at each of the `POINTS`, which are years and strike over spot."""
    surface = volfeed.from_document(document)
    places = [(share * surface.spot, years) for years, share in POINTS]
    return [
        {
            "forward": surface.forward(years),
            "discount": surface.discount(years),
            "implied_vol": surface.implied_vol(strike, years),
            "local_vol": surface.local_vol(strike, years),
            "vol_error_bar": surface.vol_error_bar(strike, years),
            "american_put": surface.price(strike, years, "put", "american"),
            **surface.greeks(strike, years, "put"),
        }
        for strike, years in places
    ]


def run(folder):
    """Leave an open alert, a structure, an event, a stock's dividends and a knocked-in note."""
    (folder / "settings.toml").write_text(SETTINGS)
    daemon = Daemon(["run", folder / "settings.toml", "--data-dir", folder], folder / "log").ready()
    terms = {"underlying": "XYZ", "time": at().isoformat(), "expiries": [at(days=182).isoformat()]}
    for seconds in (3540, 3543, 3600):  # the last is the close
        daemon.post([SPREAD | terms | {"time": at(seconds).isoformat()}])
        daemon.post(quotes(seconds) + stock_quotes(seconds))
        for name in ("XYZ", "ABC"):
            daemon.surface(name, lambda own, s=seconds: f"{at(s):%H:%M:%S}" in own["as_of"])
    until(lambda: (daemon.get("/v1/notes/a").json().get("life") or {}).get("knocked_in"))
    surfaces = {
        name: daemon.surface(name, lambda own: len(own["models"]) == 2) for name in ("XYZ", "ABC")
    }
    served = {
        "alerts": until(lambda: daemon.alerts("parity")),
        "books": {name: daemon.get(f"/v1/books/{name}").json() for name in surfaces},
        "received": daemon.metric("quotes_received_total"),
        "surfaces": surfaces,
        "numbers": {name: numbers_of(own) for name, own in surfaces.items()},
        "note": daemon.get("/v1/notes/a").json(),
    }
    routes = daemon.get("/openapi.json").json()
    assert daemon.stop() == 0
    return served, offered(routes)


if __name__ == "__main__":
    KEPT.mkdir()
    with tempfile.TemporaryDirectory() as name:
        served, names = run(Path(name))
        (KEPT / "served.json").write_text(json.dumps(served) + "\n")
        (KEPT / "offered.txt").write_text("".join(f"{own}\n" for own in sorted(names)))
        compact(Path(name))
        shutil.copy(Path(name, "settings.toml"), KEPT)
        for part in ("history", "valkey/appendonlydir"):
            shutil.copytree(Path(name, part), KEPT / part)
