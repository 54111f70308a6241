import json
import signal

import pytest

from tests.support import layouts, stocks
from tests.support.made_up import records
from tests.support.servers import CORE


@pytest.mark.slow
def test_a_files_market_outlives_a_kill_and_futures_have_no_local_vol(start, tmp_path):
    (path := tmp_path / "chain.json").write_bytes(
        layouts.content(layouts.SAMPLES["Yahoo"], layouts.options(21))
    )
    arguments = "run", *CORE, "--role", "adapters", "--data-dir", tmp_path / "data"
    config = 'redis.lease_seconds = 2\nunderlyings.NG.market = "future"\n'
    daemon = start(
        *arguments, config=f'{config}sources = [{{type = "file", path = {json.dumps(str(path))}}}]'
    ).ready()
    before = daemon.surface("XYZ")
    assert before["market"] == "us-stock"
    assert "--market" in before["assumed"]["market"]

    daemon.post(records(stocks.on_futures()))
    assert daemon.surface("NG")["status"] == "live"
    (value,) = daemon.get("/v1/surfaces/NG/values?strike=60&expiry=2026-04-01").json()
    assert (value["implied_vol"], value["local_vol"]) == (pytest.approx(0.9, abs=0.01), None)

    daemon.stop(signal.SIGKILL)
    daemon = start(*arguments, config=config).ready()
    daemon.post(
        [{"underlying": "XYZ", "kind": "spot", "last": 200.1, "time": "2026-03-16T20:00:01Z"}]
    )
    after = daemon.surface("XYZ", lambda own: own["spot"] == 200.1)
    assert (after["market"], after["assumed"]["market"]) == (
        "us-stock",
        before["assumed"]["market"],
    )
