import asyncio

import pytest

import volfeed
from tests.support.faults import Feeder, advancing
from tests.support.servers import CORE, free_port, until

PLAIN = "models = []\ndrift.enabled = false\nstale_seconds = 600\n"


@pytest.mark.slow
def test_iterators_mark_an_outage_and_miss_no_alert_of_it(start, redis_url):
    front = "run", "--redis", redis_url, "--port", free_port(), "--role", "publisher"
    workers = start("run", *CORE, "--redis", redis_url, config=PLAIN.replace("600", "3")).ready()
    daemon = start(*front).ready()
    client = volfeed.Client(daemon.url)
    with Feeder(workers) as feeder, client.surfaces("XYZ") as surfaces, client.alerts() as alerts:
        parity = (alert for alert in alerts if alert["type"] == "parity")
        feeder.broken = True
        first = next(parity)
        held = advancing(daemon)["sequence"]
        advancing(daemon)
        until(lambda: next(surfaces).sequence >= held)

        daemon.stop(9)
        assert next(own for own in surfaces if own.status == "stale").sequence >= held
        with pytest.raises(volfeed.VolfeedError, match="cannot reach"):
            client.latest("XYZ")
        for broken in (False, True, False):
            feeder.broken = broken
            until(lambda broken=broken: bool(workers.alerts("parity")) == broken)
        start(*front)
        later = [next(parity) for _ in range(3)]
        assert [alert["state"] for alert in later] == ["resolved", "firing", "resolved"]
        assert later[0]["id"] == first["id"] != later[1]["id"]
        assert next(own for own in surfaces if own.status == "live").sequence > held

        async def two_from(url):
            with volfeed.Client(url).surfaces() as own:
                return [(await anext(own)).sequence for _ in range(2)]

        for url in (daemon.url, redis_url):
            first, second = asyncio.run(two_from(url))
            assert held < first <= second

    with volfeed.Client(redis_url).surfaces() as surfaces:
        workers.stop(9)  # so that nothing publishes a stale document
        assert next(own for own in surfaces if own.status != "live").status == "stale"
    assert list(surfaces) == []
    for url in (daemon.url, redis_url):
        with pytest.warns(UserWarning, match="XYZ is stale"):
            assert volfeed.Client(url).latest("XYZ").status == "stale"
