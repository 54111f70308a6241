import time

import pandas as pd

from tests.support.servers import CORE, until
from tests.support.venues.ibkr import Ibkr
from volfeed.market.instants import to_iso


def test_ibkr_outages_delayed_data_and_true_expiries(start):
    with Ibkr() as venue:
        daemon = start(
            "run",
            *CORE,
            "--role",
            "adapters",
            config=f"[[sources]]\nallow_delayed = true\n{venue.config}",
        ).ready()
        expiries = sorted({to_iso(q["expiry"].value) for q in venue.quotes if q["strike"] > 0})
        daemon.surface("SPX", lambda d: [own["expiry"] for own in d["expiries"]] == expiries)
        for down, back in ((1100, 1101), (2103, 2104)):
            venue.do(venue.error(down, "broken:usopt"))
            daemon.surface("SPX", lambda document: document["status"] == "stale")
            until(lambda: daemon.get("/readyz").status_code == 503)
            for held in venue.lines.values():
                held.clear()
            venue.do(venue.error(back, "restored:usopt"))
            daemon.ready().surface("SPX", lambda document: document["status"] == "live")
        assert daemon.metric("source_events_total", event="connection") == 1
        venue.data_type = 3
        until(lambda: daemon.get("/readyz").json()["sources"] == {"ibkr": "delayed"})
        quote = until(lambda: [q for q in daemon.stream("raw", "SPX", 1) if "ask" in q])[-1]
        assert quote["source"] == "ibkr-delayed"
        assert time.time() - pd.Timestamp(quote["time"]).timestamp() > 890
