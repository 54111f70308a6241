"""Tokens, other sites and rates."""

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import volfeed
from tests.support.made_up import chain, records
from tests.support.servers import CORE, until
from volfeed.cli.load_surface import load_surface
from volfeed.config.loading import parse_settings

READ, POST = "reading-0123456789", "posting-0123456789"


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def handshake(daemon, **options):
    try:
        with connect(f"ws{daemon.url[4:]}/v1/stream", proxy=None, **options) as link:
            return link.recv(60) and 101
    except InvalidStatus as error:
        return error.response.status_code


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"host": "0.0.0.0"}, "needs a read_token"),
        ({"host": ""}, "needs a read_token"),
        ({"host": "::", "post_token": POST}, "needs a read_token"),
        ({"read_token": "short"}, "16 to 512"),
        ({"read_token": READ, "post_token": READ}, "must differ"),
    ],
)
def test_an_unguarded_listener_is_refused(table, cause):
    with pytest.raises(volfeed.InputError, match=cause) as caught:
        parse_settings({"http": table}, "test")
    assert READ not in str(caught.value)


def test_reading_and_posting_have_separate_tokens(start, monkeypatch):
    settings = f'models = []\nhttp.read_token = "{READ}"\nhttp.post_token = "{POST}"'
    daemon = start("run", *CORE, config=settings)
    assert daemon.get("/readyz").json()["obstacles"] == []
    daemon.ready()
    quotes = records(chain())
    for token, status in ((None, 401), (READ, 401), (POST + "x", 401), (POST, 202)):
        assert daemon.post(quotes, headers=token and bearer(token)).status_code == status
    until(lambda: daemon.get("/v1/surfaces/XYZ", headers=bearer(READ)).status_code == 200)
    paths = "/v1/surfaces /v1/books/XYZ /v1/alerts /metrics /openapi.json /page/views/XYZ/curves"
    for path in paths.split():
        answers = [daemon.get(path, headers=own) for own in ({}, bearer(POST), bearer(READ))]
        assert [reply.status_code for reply in answers] == [401, 401, 200]
    assert {daemon.get(path).status_code for path in ("/", "/healthz", "/static/live.js")} == {200}
    assert daemon.get("/static/..%2fassets.py").status_code == 404

    assert handshake(daemon) == handshake(daemon, additional_headers=bearer(POST)) == 401
    assert handshake(daemon, additional_headers=bearer(READ)) == 101
    assert handshake(daemon, subprotocols=["volfeed", f"token.{READ.encode().hex()}"]) == 101
    assert next(volfeed.Client(daemon.url, token=READ).surfaces()).underlying == "XYZ"
    with pytest.raises(volfeed.InputError, match="read token"):
        next(volfeed.Client(daemon.url, token=POST).surfaces())
    assert READ not in str(daemon.log)
    with pytest.raises(volfeed.InputError, match="read token"):
        load_surface(f"{daemon.url}/v1/surfaces/XYZ")
    monkeypatch.setenv("VOLFEED_HTTP__READ_TOKEN", READ)
    assert load_surface(f"{daemon.url}/v1/surfaces/XYZ").underlying == "XYZ"


def test_a_read_token_alone_turns_posting_off(start, redis_url):
    options = "run", "--role", "publisher", "--redis", redis_url
    daemon = start(*options, config=f'http.read_token = "{READ}"\nhttp.requests_per_second = 0.01')
    assert daemon.post([], headers=bearer(READ)).status_code == 403
    flooded = daemon.get("/v1/alerts", headers=bearer(READ))
    assert (flooded.status_code, flooded.headers["retry-after"]) == (429, "1")
    assert daemon.get("/healthz").status_code == 200


def test_another_site_can_neither_post_nor_read(start, redis_url):
    options = "run", "--role", "publisher", "--redis", redis_url
    daemon = start(*options, config='http.names = ["desk.test"]')
    for origin in ("http://elsewhere.test", "null", "http://127.0.0.1:1", "http://[", ""):
        assert daemon.post([], headers={"origin": origin}).status_code == 403
        assert handshake(daemon, additional_headers={"origin": origin}) == 403
    for origin in (daemon.url, "https://desk.test"):
        assert daemon.post([], headers={"origin": origin}).status_code == 202
        assert handshake(daemon, origin=origin) == 101
    reply = daemon.get("/v1/surfaces", headers={"origin": "http://elsewhere.test"})
    assert "access-control-allow-origin" not in reply.headers

    rebound = {"host": "elsewhere.test:8642", "origin": "http://elsewhere.test:8642"}
    assert daemon.get("/v1/surfaces", headers=rebound).status_code == 403
    assert daemon.post([], headers=rebound).status_code == 403
    for host in ("localhost:8642", "[::1]:8642", "desk.test"):
        assert daemon.get("/v1/surfaces", headers={"host": host}).status_code == 200
