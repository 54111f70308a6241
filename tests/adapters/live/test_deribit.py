import json

import numpy as np
import pandas as pd

from tests.support import real_data, servers
from tests.support.servers import CORE
from tests.support.venues.deribit import Deribit
from volfeed.adapters.context import Context
from volfeed.adapters.live import deribit
from volfeed.adapters.quote_records import parse_messages
from volfeed.config.settings import Settings


def recorded(name):
    lines = real_data.path(f"wire/deribit-{name}-2021-07-22.txt").read_text().splitlines()
    return [json.loads(line[line.index("{") :]) for line in lines if '"jsonrpc"' in line]


def test_deribits_recorded_frames():
    listed = [one for reply in recorded("instruments") for one in reply["result"]]
    terms = {one["instrument_name"]: deribit.terms_of(one) for one in listed}
    assert terms["BTC-PERPETUAL"] is None
    pushed = (frame["params"] for frame in recorded("websocket") if frame.get("method"))
    tickers = [one["data"] for one in pushed if one.get("channel", "").startswith("ticker")]
    records = [deribit.ticker_record(terms[one["instrument_name"]], one) for one in tickers]
    parsed = parse_messages(records, Context(Settings().spec, "deribit"))
    assert (parsed.malformed, parsed.rows > 50) == ([], True)
    last = next(record for record in records if record["strike"] == 2800)
    assert (last["underlying"], last["kind"], last["strike"]) == ("ETH", "call", 2800)
    assert (last["bid"], last["ask_size"], last["premium"]) == (0.0015, 873, "coin")
    linear = deribit.terms_of(listed[0] | {"base_currency": "SOL", "quote_currency": "USDC"})
    assert (linear["underlying"], linear["premium"]) == ("SOL_USDC", "cash")
    assert Settings().spec("SOL_USDC").premium == "futures-style"


def test_deribit_follows_listings_beside_a_source_that_is_down(start):
    with Deribit() as venue:
        last = max(quote["expiry"] for quote in venue.quotes if quote["strike"] > 0)
        later = [q for q in venue.quotes if q["strike"] > 0 and (last - q["expiry"]).days < 1]
        venue.quotes = [quote for quote in venue.quotes if quote not in later]
        dead = f'[[sources]]\ntype = "mqtt"\nurl = "mqtt://127.0.0.1:{servers.free_port()}"\n'
        daemon = start(
            "run", *CORE, "--role", "adapters", config=f"{dead}[[sources]]\n{venue.config}"
        )
        for name in ("BTC", "ETH"):
            daemon.surface(name, lambda document: len(document["expiries"]) == 11)
        first = min(quote["expiry"] for quote in venue.quotes if quote["strike"] > 0)
        venue.quotes = [
            q for q in venue.quotes + later if not q["expiry"] < first + pd.Timedelta(hours=1)
        ]
        state = {"instrument_name": "BTC-NEW", "state": "open"}
        venue.do(venue.send_to_all(venue.notification("instrument.state.option.BTC", state)))
        document = daemon.surface(
            "BTC", lambda d: d["expiries"][0]["years"] > 0.002 and d["expiries"][-1]["years"] > 0.8
        )
        assert np.mean([expiry["quality"]["inside"] for expiry in document["expiries"]]) > 0.98
        assert daemon.get("/readyz").json()["sources"] == {"deribit": "live", "mqtt": "down"}
        assert (venue.offences, venue.tests_answered > 0) == ([], True)
