"""The chain from a real daemon: over HTTP, Redis, the WebSocket and MQTT."""

import csv
import io
import json
import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import paho.mqtt.client as paho
import pandas as pd
import pytest
from websockets.exceptions import ConnectionClosed

import volfeed
from tests.publishing.web.test_websocket import PLAIN, messages, stream
from tests.support import servers
from tests.support.made_up import chain, current, records, shifted
from tests.support.servers import CORE, free_port, gone, until
from tests.support.venues.mqtt import mosquitto
from volfeed.market.contracts import ContractSpec
from volfeed.publishing.chains import formats
from volfeed.publishing.chains.changes import Sent


def builders(daemon):
    return [own for own in daemon.children() if not gone(own) and "chains" in own.cmdline()[-1]]


def chains(link):
    return (own["data"] for own in messages(link) if own["type"] == "chain")


def test_small_moves_add_up_and_a_new_listing_starts_afresh():
    table, sent = volfeed.fit(chain(), []).chain, Sent()
    assert sent.take(table, 0.05) is None
    nudged = [table.assign(theo=table.theo + own * (table.strike == 100)) for own in (0.03, 0.06)]
    assert [sent.take(own, 0.05).sum() for own in (table, *nudged, nudged[1])] == [0, 0, 6, 0]
    pulled = nudged[1].assign(bid=table.bid.mask(table.index == 0))
    assert np.flatnonzero(sent.take(pulled, 0.05)).tolist() == [0]
    refused = pulled.assign(rejected=table.rejected.mask(table.index == 7, "outlier"))
    assert np.flatnonzero(sent.take(refused, 0)).tolist() == [7]
    assert sent.take(refused[1:], 0.05) is None


def test_a_date_takes_all_its_expiries_and_a_time_only_one():
    table, spec = volfeed.fit(chain(days=[30, 30.25, 91]), []).chain, ContractSpec()
    counts = [
        len(formats.narrowed(table, [own], spec)) for own in ("2026-04-01", "2026-04-01T21:00Z")
    ]
    assert counts == [100, 50]
    assert json.loads(formats.json_list(formats.json_rows(table[:0]))) == []
    for text, cause in (("2026-04-02", "no option in the book expires"), ("soon", "expiry: ")):
        with pytest.raises(volfeed.InputError, match=cause):
            formats.narrowed(table, [text], spec)


@pytest.mark.slow
def test_every_way_to_a_daemons_chain_gives_the_librarys(start):
    daemon = start("run", *CORE, config=PLAIN).ready()
    quotes = current(shifted(chain(), 1.5))
    daemon.post(sent := records(quotes))
    daemon.drained(150)
    assert (daemon.get("/v1/chains/ABC").status_code, builders(daemon)) == (404, [])

    expected, reply = volfeed.fit(sent, []).chain, daemon.get("/v1/chains/xyz")
    assert (reply.headers["volfeed-status"], len(builders(daemon))) == ("live", 1)
    text = daemon.get("/v1/chains/XYZ?format=csv").text
    tables = [pd.DataFrame(reply.json()), pd.read_csv(io.StringIO(text))]
    tables = [own.assign(expiry=pd.to_datetime(own.expiry)) for own in tables]
    for url in (daemon.url, daemon.redis_url):
        with volfeed.Client(url) as client:
            tables.append(client.chain("XYZ"))
            with pytest.raises(volfeed.InputError, match="ABC has no surface"):
                client.chain("ABC")
    for table in tables:
        table = table.astype(expected.dtypes.to_dict())
        pd.testing.assert_frame_equal(table, expected, rtol=1e-6, atol=1e-7)
    assert tables[2].attrs == tables[3].attrs
    day = str(quotes.expiry.min().date())
    assert len(daemon.get("/v1/chains/XYZ", params={"expiry": day}).json()) == 50
    assert daemon.get("/v1/chains/XYZ?expiry=2001-01-01").status_code == 400

    with stream(daemon, "only=chain&underlying=XYZ&move=0.1") as link:
        first = next(told := chains(link))
        assert (first["reset"], first["more"], first["rows"]) == (True, False, reply.json())
        daemon.post(records(current(chain(days=[91], strikes=[100]))))
        change = next(told)
        assert (change["reset"], change["sequence"] > first["sequence"]) == (False, True)
        assert [(own["strike"], own["kind"], own["edge"]) for own in change["rows"]] == [
            (100, "call", 0)
        ]
    with stream(daemon, f"only=chain&underlying=XYZ&expiry={day}") as link:
        assert len(next(chains(link))["rows"]) == 50
    for query, cause in (("", "name from 1"), ("&underlying=XYZ&expiry=2001-01-01", "no option")):
        with (
            stream(daemon, f"only=chain{query}") as link,
            pytest.raises(ConnectionClosed, match=cause),
        ):
            next(chains(link))
    (builder,) = builders(daemon)
    assert (daemon.stop(), gone(builder)) == (0, True)


@pytest.mark.slow
def test_a_chain_outlives_its_builder_and_says_when_it_is_stale(start):
    daemon = start("run", *CORE, config="models = []\nstale_seconds = 8").ready()
    days = np.arange(10, 400, 15)
    daemon.post(records(current(chain(days=days))))
    daemon.surface("XYZ")
    with ThreadPoolExecutor(60) as pool:
        replies = pool.map(lambda _: daemon.get("/v1/chains/XYZ?format=csv"), range(60))
        assert {len(own.text.splitlines()) for own in replies} == {1 + 50 * len(days)}
    words = "chain", f"{daemon.url}/v1/chains/XYZ", "--csv"
    assert len([*csv.DictReader(servers.volfeed(*words).stdout.splitlines())]) == 50 * len(days)

    def fed():
        daemon.post(records(current(chain(days=days))))
        return daemon.get("/v1/chains/XYZ").headers.get("volfeed-status") == "live"

    until(fed)
    with stream(daemon, "only=chain&underlying=XYZ") as link:
        told = chains(link)
        assert [(own["reset"], own["more"]) for own in (next(told), next(told))] == [
            (True, True),
            (False, False),
        ]
        builders(daemon)[0].kill()
        until(lambda: next(told)["reset"])
        until(fed)
        (calibrator := daemon.worker("calibrator")).suspend()
        try:
            # The stream may still hold a stale message from before the last quotes.
            until(lambda: daemon.get("/v1/chains/XYZ").headers.get("volfeed-status") == "stale")
            until(lambda: next(told)["status"] == "stale")
            with volfeed.Client(daemon.url) as client, pytest.warns(match="chain of XYZ is stale"):
                assert len(client.chain("XYZ")) == 50 * len(days)
        finally:
            calibrator.resume()
    (builder,) = builders(daemon)
    daemon.stop(9)
    until(lambda: gone(builder))


@pytest.mark.slow
def test_mqtt_sends_a_chain_on_request_and_then_what_moves(start, tmp_path):
    with mosquitto(tmp_path, port := free_port()):
        heard, listener = queue.Queue(), paho.Client(paho.CallbackAPIVersion.VERSION2)
        listener.on_message = lambda _, __, message: heard.put(json.loads(message.payload))
        listener.connect("127.0.0.1", port)
        listener.subscribe("volfeed/surfaces/XYZ")
        listener.loop_start()
        daemon = start("run", *CORE, config=f'{PLAIN}mqtt_out.url = "mqtt://127.0.0.1:{port}"')
        daemon.ready().post(records(current(chain())))
        heard.get(timeout=60)
        listener.unsubscribe("volfeed/surfaces/XYZ")
        listener.subscribe("volfeed/chains/XYZ")
        listener.publish("volfeed/chains/XYZ/request", '{"move": "far"}')
        until(lambda: daemon.logged("a request for a chain is refused"))
        assert builders(daemon) == []

        listener.publish("volfeed/chains/XYZ/request", '{"move": 0.5}')
        whole = until(lambda: (own := heard.get(timeout=60)).get("reset") and own)
        assert len(whole["rows"]) == 150
        moved = shifted(shifted(chain(), 1.5), 0.01, 120)
        daemon.post(records(current(moved)))
        (row,) = heard.get(timeout=60)["rows"]
        assert (row["strike"], row["edge"]) == (100, pytest.approx(-1.48, abs=0.02))
        listener.publish("volfeed/chains/XYZ/request")
        assert heard.get(timeout=60)["reset"]
        listener.disconnect()
