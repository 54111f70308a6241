"""What the doctor makes of a venue that works, and of each way in which one does not."""

import tomllib

import pandas as pd
import pytest

from tests.support.servers import free_port, volfeed
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.crypto import few_chains
from tests.support.venues.databento import Databento
from tests.support.venues.deribit import Deribit
from tests.support.venues.fix import Fix
from tests.support.venues.ibkr import Ibkr
from tests.support.venues.kis import Kis
from tests.support.venues.mqtt import Mqtt
from tests.support.venues.okx import Okx
from volfeed import fit
from volfeed.adapters.live.registry import adapter_for
from volfeed.config.loading import parse_settings
from volfeed.daemon.doctor import probe
from volfeed.daemon.doctor.findings import findings_of

STEPS = ["connect", "log in", "list", "subscribe", "first quote", "clock offset", "first surface"]
BTC = 'currencies = ["BTC"]\n'


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(probe, "_AFTER_A_REFUSAL", 0.2)
    monkeypatch.setattr("volfeed.adapters.live.crypto.adapter._SUBSCRIBING_SECONDS", 0.1)


def examined(config, seconds=0.4):
    settings = parse_settings(tomllib.loads(f"[[sources]]\n{config}"), "the test")
    source = settings.sources[0]
    own = probe.Probe(source, adapter_for(source, settings.spec, None), settings, None)
    own.examine(seconds)
    return {finding.step: finding for finding in findings_of(own, settings)}


def verdicts(found):
    return " ".join(own.verdict for own in found.values())


def test_each_step_of_a_sound_venue_passes_and_a_late_clock_does_not():
    with Bybit(quotes=few_chains()) as venue:
        found = examined(venue.config + BTC)
        venue.behind = 45
        late = examined(venue.config + BTC)["clock offset"]
    assert ([*found], verdicts(found)) == (STEPS, "ok skipped ok ok ok ok ok")
    assert found["list"].detail == f"{len(venue.served('BTC')) - 1} options on BTC"
    assert found["first surface"].detail.startswith("BTC: 2 expiries")
    assert "a forward of 70,85" in found["first surface"].detail
    assert (late.verdict, late.detail[:24], "NTP" in late.remedy) == (
        "failed", "the freshest quote is 45", True,
    )  # fmt: skip


def test_nobody_listens():
    found = examined(
        f'type = "okx"\nurl = "ws://127.0.0.1:{free_port()}"\nrest_url = "http://127.0.0.1:1"'
    )
    assert verdicts(found) == "failed" + " skipped" * 6
    assert "ConnectionRefusedError" in found["connect"].detail
    assert "8443" in found["connect"].remedy


def test_a_listing_that_is_forbidden_gives_the_venues_words():
    with Bybit(quotes=few_chains()) as venue:
        venue.status = 403
        found = examined(venue.config)
    assert verdicts(found) == "ok skipped failed" + " skipped" * 4
    assert found["list"].detail == "HTTP 403 The service is not offered where you are"
    assert "mainland China" in found["list"].remedy


def test_a_refused_subscription_fails_its_step_though_the_others_quote():
    with Bybit(quotes=few_chains()) as venue:
        venue.spoiled = {bad := venue.channel(venue.options[0])}
        found = examined(venue.config + BTC)
    assert verdicts(found) == "ok skipped ok failed ok ok ok"
    assert bad in found["subscribe"].detail


def test_a_stream_on_the_wrong_path_is_granted_and_fails_at_the_first_quote():
    with Binance(quotes=few_chains()) as venue:
        found = examined(venue.config.replace("/market/", "/public/") + "silence_seconds = 1.5")
    assert verdicts(found) == "ok skipped ok ok failed skipped skipped"
    assert "/market/stream" in found["first quote"].remedy


def test_a_closed_market_is_only_a_warning():
    opens = pd.Timestamp.now("UTC") + pd.Timedelta(hours=2)
    hours = f'opens = "{opens:%H:%M}"\ncloses = "{opens + pd.Timedelta(hours=1):%H:%M}"'
    with Okx(quotes=few_chains()) as venue:
        venue.muted = True
        found = examined(f"{venue.config}{BTC}[underlyings.BTC.contract]\n{hours}")
    assert verdicts(found) == "ok skipped ok ok warning skipped skipped"
    assert found["first quote"].detail == f"the market is closed until {opens:%FT%H:%M}:00Z"


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Deribit, Okx, Bybit, Binance, Databento, Kis, Ibkr, Fix, Mqtt])
def test_the_command_passes_each_venue_and_its_capture_fits_and_holds_no_secret(kind, tmp_path):
    config, saved = tmp_path / "desk.toml", tmp_path / "frames.jsonl"
    with kind(tmp_path) as venue:
        name = venue.underlying
        never_closes = f'\n[underlyings.{name}.contract]\nopens = "00:00"\ncloses = "00:00"'
        config.write_text(f"[[sources]]\n{venue.config}{never_closes}")
        done = volfeed("doctor", config, "--save", saved)
    print(done.stdout)
    assert (done.returncode, done.stderr) == (0, "")
    line = next(own for own in done.stdout.splitlines() if f"first surface  {name}: " in own)
    assert f"frames to {saved}" in done.stdout
    assert "hush" not in done.stdout + saved.read_text()
    assert "127.0.0.1" not in saved.read_text()
    surface = fit(saved, [], underlying=name).surface
    month = min(surface.expiries, key=lambda at: abs((at - surface.as_of).days - 30))
    vol = 100 * surface.implied_vol(surface.forward(month), month)
    assert line.split()[0] == "ok"
    assert f": {len(surface.expiries)} expiries" in line
    assert float(line.rpartition("volatility of ")[2].rstrip("%")) == pytest.approx(vol, abs=0.1)


@pytest.mark.slow
def test_one_failure_fails_the_command_and_the_others_are_still_examined(tmp_path):
    dead = f'type = "mqtt"\nurl = "mqtt://desk:hush-word@127.0.0.1:{free_port()}"'
    with Bybit(quotes=few_chains()) as venue:
        (config := tmp_path / "desk.toml").write_text(
            f"[[sources]]\n{dead}\n[[sources]]\n{venue.config}"
        )
        done = volfeed("doctor", config, "--seconds", 1)
    first, second = done.stdout.split("bybit\n")
    assert (done.returncode, "hush" in done.stdout + done.stderr) == (1, False)
    assert ("failed   connect" in first, "-> " in first, "failed" in second) == (True, True, False)
    assert "has no live source" in volfeed("doctor", "demo").stderr
