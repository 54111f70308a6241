"""The routes, the stream and the client, on one daemon."""

import asyncio
import io
import json
import socket
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

import volfeed
from tests.support import made_up
from tests.support.faults import Feeder, advancing, rising
from tests.support.made_up import STRIKES, at, chain, records, shifted, with_rows
from tests.support.servers import free_port, until
from volfeed.store.subscription import Choice, Item, Mailbox, alert_item
from volfeed.store.writes import MAX_ALERT_ENTRIES

CORE = "run", "--role", "filter,calibrator,publisher"
PLAIN = "models = []\ndrift.enabled = false\nstale_seconds = 600\n"
BROKER = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=30)}
CROSSED = {"kind": "put", "strike": 99, "expiry": at(days=30), "bid": 3, "ask": 2}


def stream(daemon, query="", **options):
    return connect(f"ws{daemon.url[4:]}/v1/stream?{query}", proxy=None, max_size=None, **options)


def messages(link):
    while True:
        yield json.loads(link.recv(60))


def test_routes_agree_with_the_library_and_with_their_schemas(start, tmp_path):
    daemon = start(*CORE, config="stale_seconds = 600").ready()
    odd = BROKER | {"bid": 4.5, "ask": 4.65}, CROSSED | {"source": "-cmd"}
    for second in range(4):
        quotes = records(with_rows(shifted(chain(second), 1.0), *odd))
        daemon.post(quotes)
        daemon.drained(152 * (second + 1))
    values_are_the_surfaces(daemon)
    the_book_has_its_rejections(daemon)
    the_client_has_the_daemons_surface(daemon)
    for name, document in [
        ("surface", daemon.surface("XYZ")),
        ("alert", daemon.alerts("parity")[0]),
        *(("quote", quote) for quote in daemon.get("/v1/books/XYZ").json()[-3:]),
    ]:
        schema = daemon.get(f"/v1/schemas/{name}").json()
        jsonschema.validate(document, schema)
        assert not jsonschema.Draft202012Validator(schema).is_valid(document | {"underlying": 1})
        assert name != "surface" or document.keys() == schema["properties"].keys()
    schemathesis_finds_no_fault(daemon, tmp_path)


def values_are_the_surfaces(daemon):
    path = "/v1/surfaces/xyz/values?strike=90&strike=101&expiry=0.2&expiry=2026-04-01&kind=put"
    rows = pd.DataFrame(daemon.get(path).json())
    assert rows.expiry[2:].tolist() == ["2026-04-01T15:00:00Z"] * 2
    expected = rows.discount * made_up.black(
        rows.forward, rows.strike, rows.years, rows.implied_vol, "put"
    )
    assert rows.price.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-9)
    assert rows.implied_vol[1] == pytest.approx(0.2, abs=0.004)
    assert (rows.delta < 0).all()
    table = pd.read_csv(io.StringIO(daemon.get(path + "&format=csv").text))
    pd.testing.assert_frame_equal(table, rows)
    assert len(daemon.get("/v1/surfaces/XYZ?format=csv").text.splitlines()) == 1 + 3 * 12
    for query, cause in [
        ("strike=-1", "strike"),
        ("strike=nan", "strike"),
        ("strike=abc", "strike"),
        ("strike=1&expiry=2020-01-01", "after as_of"),
        ("strike=1&expiry=soon", "expiry"),
        ("expiry=1", "strike"),
    ]:
        reply = daemon.get(f"/v1/surfaces/XYZ/values?{query}")
        assert (reply.status_code, cause in reply.json()["detail"]) == (400, True), reply.text


def the_book_has_its_rejections(daemon):
    book = pd.DataFrame(daemon.get("/v1/books/XYZ").json())
    assert len(book) == 152
    assert book.model_price.iloc[-1] == pytest.approx(4.57, abs=0.08)
    table = pd.read_csv(io.StringIO(daemon.get("/v1/books/XYZ?rejected=true&format=csv").text))
    assert table[table.rejected == "crossed"].source.tolist() == ["'-cmd"]
    assert len(table) == book.rejected.notna().sum()
    assert daemon.get("/v1/books/ABC").status_code == 404
    assert pd.read_csv(io.StringIO(daemon.get("/v1/alerts?format=csv").text)).rule[0] == "box"


def the_client_has_the_daemons_surface(daemon):
    """Against the daemon's own numbers, and against Black's formula on the document."""
    query = "&".join(f"strike={strike}" for strike in STRIKES)
    theirs = pd.DataFrame(daemon.get(f"/v1/surfaces/XYZ/values?{query}&expiry=0.3").json())
    book = pd.DataFrame(daemon.get("/v1/books/XYZ").json())
    calls = book[(book.kind == "call") & (book.expiry == "2026-06-01T15:00:00Z")]
    for url in (daemon.url, daemon.redis_url):
        with volfeed.Client(url) as client:
            surface = client.latest("xyz")
            assert (surface.status, surface.as_of) == ("live", at(3))
            ours = surface.implied_vol(STRIKES, 0.3)
            assert np.abs(ours - theirs.implied_vol).max() < 1e-12
            prices = surface.price(calls.strike, surface.expiries[1], "call")
            assert np.abs(prices - calls.model_price).max() < 1e-12
            assert client.at("XYZ", at(1.5)).as_of == at(1)
            assert [alert["strike"] for alert in client.open_alerts()] == [100]
            with pytest.raises(volfeed.InputError, match="ABC has no surface"):
                client.latest("ABC")
            with pytest.raises(volfeed.InputError, match="XYZ"):
                client.at("XYZ", at() - timedelta(days=1))


def schemathesis_finds_no_fault(daemon, folder):
    (folder / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path-regex = "underlying"\n'
        'parameters = { "path.underlying" = "XYZ" }\n'
    )
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{daemon.url}/openapi.json"]
    command += ["--checks", checks, "--max-examples", "15", "--seed", "1", "--no-color"]
    command += ["--phases", "coverage,fuzzing", "--suppress-health-check", "all"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
    assert "error" not in {line["level"] for line in daemon.log}


def test_a_slow_reader_gets_the_newest_surface_and_every_alert(start):
    daemon = start(*CORE, config=PLAIN + "http.max_streams = 2").ready()
    days = np.arange(10, 400, 10)
    daemon.post(records(chain(days=days)) + records(chain(underlying="ABC")))
    daemon.drained(2100)
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", int(daemon.url.rpartition(":")[2])))
    with stream(daemon, "underlying=xyz", sock=narrow, max_queue=1, ping_interval=None) as slow:
        first = next(messages(slow))
        assert (first["type"], first["data"]["underlying"]) == ("surface", "XYZ")
        with (
            stream(daemon, "underlying=a{b}") as wrong,
            pytest.raises(ConnectionClosed, match="name"),
        ):
            wrong.recv(60)
        with stream(daemon, "only=alert") as other:
            status = next(messages(other))["data"]
            assert [own["underlying"] for own in status["surfaces"]] == ["ABC", "XYZ"]
            with stream(daemon) as third, pytest.raises(ConnectionClosed, match="2 streams"):
                third.recv(60)
        for step in range(1, 61):
            quotes = chain(3 * step, days=[90])
            daemon.post(records(shifted(quotes, 1.0, days=90) if step % 6 < 3 else quotes))
            daemon.surface("XYZ", lambda own, step=step: pd.Timestamp(own["as_of"]) == at(3 * step))
        last, published = daemon.surface("XYZ")["sequence"], daemon.stream("alerts", "XYZ", 100)
        sequences, alerts = [], []
        for message in messages(slow):
            if message["type"] == "surface":
                sequences.append(message["data"]["sequence"])
            alerts += [message["data"]] * (message["type"] == "alert")
            if sequences[-1:] == [last] and len(alerts) >= len(published):
                break
    assert (len(published) >= 18, alerts) == (True, published)
    assert rising(sequences)
    assert len(sequences) < 20


def test_a_mailbox_is_bounded():
    box = Mailbox(Choice())
    for n in range(MAX_ALERT_ENTRIES + 5):
        box.put([alert_item({"id": str(n), "state": "firing", "underlying": "A"})])
        box.put([Item("surface", "A", b"", (n, "live"))])
    assert (len(box.alerts), box.overflowed, len(box.surfaces)) == (MAX_ALERT_ENTRIES, True, 1)


def test_iterators_mark_an_outage_and_miss_no_alert_of_it(start, redis_url):
    front = "run", "--redis", redis_url, "--port", free_port(), "--role", "publisher"
    workers = start(*CORE, "--redis", redis_url, config=PLAIN.replace("600", "3")).ready()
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


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, volfeed; print({'numpy', 'pandas', 'numba', 'redis'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
