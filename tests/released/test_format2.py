"""What release 23560a4 stored opens, whole, and what it offered is still offered."""

import json
import shutil

import pytest

import volfeed
from tests.released.capture import quotes
from tests.released.capture_format2 import KEPT, numbers_of
from tests.released.offered import offered
from tests.released.test_formats import terms
from tests.support import servers
from tests.support.servers import until

SERVED = json.loads((KEPT / "served.json").read_text())


@pytest.fixture
def folder(tmp_path):
    """A copy with fresh times, so that retention leaves the history alone."""
    return shutil.copytree(KEPT, tmp_path / "data", copy_function=shutil.copy)


def test_a_daemon_resumes_from_the_state_and_offers_what_it_did(folder, start):
    daemon = start("run", folder / "settings.toml", "--data-dir", folder).ready()
    for name, before in SERVED["surfaces"].items():
        after = daemon.surface(name, lambda own, old=before: own["sequence"] > old["sequence"])
        assert (after["as_of"], after["status"]) == (before["as_of"], before["status"])
        assert [own["name"] for own in after["events"]] == [own["name"] for own in before["events"]]
        assert set(after["models"]) == {"heston", "sabr"}
        assert after.keys() >= before.keys()
        old, new = (volfeed.from_document(own) for own in (before, after))
        strikes = [0.9 * old.spot, 1.1 * old.spot]
        assert new.implied_vol(strikes, 0.4) == pytest.approx(
            old.implied_vol(strikes, 0.4), abs=1e-3
        )
        assert new.forward(0.4) == pytest.approx(old.forward(0.4), rel=1e-3)
        assert terms(daemon.get(f"/v1/books/{name}").json()) == terms(SERVED["books"][name])
    (alert,), (held,) = SERVED["alerts"], daemon.alerts("parity")
    assert held.items() >= alert.items()
    assert daemon.get("/v1/notes/a").json()["life"] == SERVED["note"]["life"]

    for seconds in (3601, 3604, 3607):
        daemon.post(more := quotes(seconds, broken=False))
    daemon.drained(SERVED["received"] + 3 * len(more))
    until(lambda: not daemon.alerts("parity"))
    assert [line for line in daemon.log if line["level"] in ("warning", "error")] == []

    promised = set((KEPT / "offered.txt").read_text().splitlines())
    assert promised - offered(daemon.get("/openapi.json").json()) == set()


def test_the_history_is_read_and_the_recording_replays(folder, short_searches):
    def history(name, *words):
        done = servers.volfeed("history", name, "--data-dir", folder, "--json", *words)
        return json.loads(done.stdout)

    assert history("XYZ", "--alerts") == SERVED["alerts"]
    past = volfeed.from_document(history("ABC", "--at", "2026-03-02T16:00:00Z"))
    assert past.implied_vol(past.forward(0.1), 0.1) == pytest.approx(0.25, abs=5e-3)
    replayed = servers.replayed(*folder.glob("history/*/quotes"))
    assert replayed["read"] == SERVED["received"]
    assert [own["strike"] for own in replayed["alerts"] if own["type"] == "parity"] == [100]


@pytest.mark.parametrize("name", SERVED["surfaces"])
def test_a_document_gives_the_numbers_that_it_gave(name):
    for now, then in zip(
        numbers_of(SERVED["surfaces"][name]), SERVED["numbers"][name], strict=True
    ):
        assert now.pop("american_put") == pytest.approx(then["american_put"], abs=1e-3)
        assert now == pytest.approx({key: then[key] for key in now}, rel=1e-7, abs=1e-10)
