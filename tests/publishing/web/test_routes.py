"""The routes and the client, on one daemon."""

import io
import json
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest

import volfeed
from tests.support import made_up, servers
from tests.support.made_up import STRIKES, at, chain, records, shifted, with_rows
from tests.support.servers import CORE, until

BROKER = {"kind": "structure", "code": "STRD", "strike": 100, "expiry": at(days=30)}
CROSSED = {"kind": "put", "strike": 99, "expiry": at(days=30), "bid": 3, "ask": 2}


def test_routes_agree_with_the_library_and_with_their_schemas(start):
    daemon = start("run", *CORE, config="stale_seconds = 600").ready()
    odd = BROKER | {"bid": 4.5, "ask": 4.65}, CROSSED | {"source": "-cmd"}
    for second in range(4):
        quotes = records(with_rows(shifted(chain(second), 1.0), *odd))
        daemon.post(quotes)
        daemon.drained(152 * (second + 1))
    values_are_the_surfaces(daemon)
    american_values_are_a_trees(daemon)
    unknown_parameters_are_named(daemon)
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
    the_command_prices_on_it(daemon)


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


def american_values_are_a_trees(daemon):
    path = "/v1/surfaces/XYZ/values?strike=105&strike=130&expiry=0.45&kind=put"
    european, american = (daemon.get(path + own).json() for own in ("", "&exercise=american"))
    assert [own[0]["exercise"] for own in (european, american)] == ["european", "american"]
    forward = european[1]["forward"]  # with no spot, that is the underlying
    assert european[1]["price"] < 130 - forward - 0.1
    assert american[1]["price"] == pytest.approx(130 - forward, abs=0.02)
    assert american[1]["delta"] < european[1]["delta"] - 0.01
    terms = {"strike": 105, "years": 0.45, "spot": forward, "rate": 0.03, "american": True}
    tree = volfeed.price("black76", "put", params={"sigma": american[0]["implied_vol"]}, **terms)
    assert american[0]["price"] == pytest.approx(tree["price"], abs=0.005)
    assert daemon.get(path + "&exercise=bermudan").status_code == 400


def unknown_parameters_are_named(daemon):
    for path in ("/v1/surfaces/XYZ/values?strike=1&", "/v1/alerts?format=csv&", "/v1/books/XYZ?"):
        assert "warning" not in daemon.get(path).headers
        reply = daemon.get(path + "excercise=american&a%22%0D%0Ab=1")
        assert reply.status_code == 200
        assert reply.headers["warning"].endswith('ignored: excercise, a%22%0D%0Ab"')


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


def the_command_prices_on_it(daemon):
    words = "price", "--json", "--structure", "STRD", "--strike", 100, "--years", 0.3, "--surface"
    done = servers.volfeed(*words, f"{daemon.url}/v1/surfaces/XYZ")
    surface = volfeed.from_document(daemon.surface("XYZ"))
    straddle = sum(surface.price(100, 0.3, kind) for kind in ("call", "put"))
    assert json.loads(done.stdout)["price"] == pytest.approx(straddle)


@pytest.mark.slow
def test_fuzzed_requests_find_no_fault(start, tmp_path):
    daemon = start("run", *CORE, config="stale_seconds = 600").ready()
    for second in range(4):
        daemon.post(records(shifted(chain(second), 1.0)))
    until(lambda: daemon.alerts("parity"))
    (tmp_path / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-path-regex = "underlying"\n'
        'parameters = { "path.underlying" = "XYZ" }\n'
    )
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{daemon.url}/openapi.json"]
    command += ["--checks", checks, "--max-examples", "15", "--seed", "1", "--no-color"]
    command += ["--phases", "coverage,fuzzing", "--suppress-health-check", "all"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
    assert "error" not in {line["level"] for line in daemon.log}
