"""The page and the report in Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support import real_data, servers
from tests.support.browser import browser_page
from tests.support.made_up import at, chain, records, shifted, with_rows
from tests.support.servers import CORE, free_port, until
from volfeed.views.assets import report_page

MARKUP = '<img src=x onerror="window.broken=1"></script><b>'


def plot(page, name, path):
    """A value of a chart, once it is drawn."""
    found = f"document.getElementById('chart-{name}')"
    return until(lambda: page.evaluate(f"{found}?.data && {found}.{path}"), 90)


def updated(page, name):
    before = plot(page, name, "data.map(own => own.z ?? own.y).join()")
    until(lambda: plot(page, name, "data.map(own => own.z ?? own.y).join()") != before, 90)


@pytest.mark.slow
def test_the_page_follows_the_demo_through_a_stall_and_a_restart(start, tmp_path, monkeypatch):
    monkeypatch.setenv("VOLFEED_STALE_SECONDS", "5")
    monkeypatch.setenv("VOLFEED_SOURCES", '[{"type": "simulator", "parity_violation_seconds": 20}]')
    arguments = "demo", "--port", free_port(), "--data-dir", tmp_path / "data"
    daemon = start(*arguments).ready()
    with browser_page(f"{daemon.url}/", 1100, 800) as page:
        rows, banner = page.locator("#overview tbody tr"), page.locator("#banner")
        expect(rows).to_contain_text(["KOSPI200live", "SPXlive"])
        expect(page.locator("#sources")).to_have_text("simulator: live (simulated quotes)")
        assert {"fit", "bid-ask"} <= set(plot(page, "smile", "data.map(own => own.name)"))

        box = page.locator("#chart-smile .nsewdrag").bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 40)
        page.mouse.down()
        page.mouse.move(box["x"] + 500, box["y"] + 200, steps=3)
        page.mouse.up()
        page.mouse.move(0, 0)
        until(lambda: page.evaluate("page.panels.get('smile').chosen.xaxis"))
        zoom = plot(page, "smile", "layout.xaxis.range")
        updated(page, "smile")
        assert plot(page, "smile", "layout.xaxis.range") == zoom
        assert np.ptp(zoom) < np.ptp(plot(page, "density", "layout.xaxis.range")) / 2
        page.get_by_label("heston").check()
        until(lambda: "heston" in plot(page, "smile", "data.map(own => own.name)"))

        page.get_by_role("button", name="SPX").press("Enter")
        page.keyboard.press("2")
        eye = plot(page, "local_vol", "layout.scene.camera.eye")
        page.locator("#chart-local_vol").press("ArrowRight")
        until(lambda: page.evaluate("page.panels.get('local_vol').chosen.camera"))
        turned = plot(page, "local_vol", "layout.scene.camera.eye")
        updated(page, "local_vol")
        assert plot(page, "local_vol", "layout.scene.camera.eye") == pytest.approx(turned)
        assert turned != pytest.approx(eye)
        assert page.locator("#charts canvas").count() >= 2
        page.keyboard.press("4")
        updated(page, "vols")
        assert plot(page, "heston.rho", "data[0].y.at(-1)") < 0

        page.keyboard.press("5")
        identity = page.locator("article.firing:has(table)").first.get_attribute("data-id")
        card = page.locator(f'article[data-id="{identity}"]')
        expect(card).to_contain_text(re.compile(r"resolved.*edge \d.*sell 1"))

        calibrator = daemon.worker("calibrator")
        calibrator.suspend()
        try:
            expect(banner).to_contain_text("SPX is stale")
            expect(page).to_have_title(re.compile("^STALE"))
        finally:
            calibrator.resume()
        expect(rows).to_contain_text(["KOSPI200live", "SPXlive"])
        assert page.errors == []

        daemon.stop(9)
        expect(banner).to_contain_text("No connection")
        expect(rows).to_contain_text(["unknown", "unknown"])
        start(*arguments)
        expect(banner).to_be_hidden()
        page.keyboard.press("3")
        updated(page, "term_structure")
        # The browser itself logs each connection that fails while the daemon is away.
        assert [error for error in page.errors if "net::ERR_" not in error] == []


@pytest.mark.slow
def test_the_chain_of_spx_is_live_and_works_by_keyboard(start):
    daemon = start("run", *CORE, config="models = []\nstale_seconds = 600").ready()
    quotes = real_data.chain("SPX")
    month = quotes[quotes.expiry == "2024-01-19 14:30Z"]
    daemon.post(records(quotes))
    with browser_page(
        f"{daemon.url}/#underlying=SPX&view=chain&expiry=2024-01-19T14:30:00%2B00:00"
    ) as page:
        chosen, ladder = page.locator("#ladder [aria-selected=true]"), page.locator("#ladder")
        expect(chosen.locator(".strike")).to_have_text("4,705")
        assert int(ladder.get_attribute("aria-rowcount")) == month.strike.nunique() + 2
        assert page.locator("#ladder .body > div").count() < 40
        assert max(map(max, plot(page, "open_interest", "data[0].customdata"))) > 100_000
        for key, strike in (
            ("End", month.strike.max()),
            ("Home", month.strike.min()),
            ("0", 4705),
            ("ArrowDown", 4710),
        ):
            ladder.press(key)
            expect(chosen.locator(".strike")).to_have_text(f"{strike:,.0f}")
            expect(chosen).to_be_in_viewport()
        top = ladder.evaluate("own => own.scrollTop")
        for kind, by, tone in (("call", -0.6, ".ask.cheap"), ("put", 0.9, ".bid.dear")):
            own = month[(month.strike == 4710) & (month.kind == kind)]
            daemon.post(records(own.assign(bid=own.bid + by, ask=own.ask + by)))
            expect(chosen.locator(tone)).to_have_count(1)
        assert ladder.evaluate("own => own.scrollTop") == top
        expect(ladder).to_be_focused()
        page.keyboard.press("]")
        expect(page.locator("#expiry")).to_have_value("2024-01-19T21:00:00+00:00")
        expect(chosen.locator(".strike")).to_have_text("4,705")
        assert page.errors == []


@pytest.mark.slow
def test_a_guarded_page_asks_for_its_token_and_fits_a_phone(start):
    read, post = "reading-0123456789", {"authorization": "Bearer posting-0123456789"}
    settings = f'models = []\nhttp.read_token = "{read}"\nhttp.post_token = "posting-0123456789"'
    settings += (
        '\nstale_seconds = 1\nunderlyings.SHUT.contract = {opens = "09:00", closes = "10:00"}'
    )
    daemon = start("run", *CORE, config=settings).ready()
    daemon.post(records(chain()), headers=post)
    with browser_page(f"{daemon.url}/", 375, 700, color_scheme="dark") as page:
        page.get_by_label("Read token").fill(read)
        page.keyboard.press("Enter")
        assert plot(page, "smile", "layout.paper_bgcolor") == "#171c24"
        assert page.evaluate("document.documentElement.scrollWidth") == 375

        alert = {"id": "1", "state": "firing", "rule": MARKUP, "message": MARKUP, "since": MARKUP}
        page.evaluate("alert => page.takeAlert(alert)", alert)
        page.evaluate("cause => showSources({feed: {state: 'down', cause}})", MARKUP)
        page.get_by_role("tab", name="Alerts").click()
        expect(page.locator("#alerts")).to_contain_text(MARKUP)
        assert (page.locator("img").count(), page.evaluate("window.broken")) == (0, None)

        daemon.post(records(chain(underlying="SHUT")), headers=post)
        page.get_by_role("button", name="SHUT").click()
        expect(page.locator("#banner")).to_contain_text("SHUT is closed until")
        expect(page.locator("tr.chosen")).to_contain_text("closed")


@pytest.mark.slow
def test_a_report_is_one_file_with_every_view(tmp_path):
    broker = {"kind": "structure", "code": "STRD", "strike": 100, "bid": 4.5, "ask": 4.65}
    crossed = {"kind": "put", "strike": 99, "bid": 2, "ask": 1.9}
    rows = (own | {"expiry": at(days=30)} for own in (broker, crossed))
    quotes = shifted(chain(), 1.0).assign(volume=2, open_interest=5)
    with_rows(quotes, *rows).to_csv(tmp_path / "chain.csv", index=False)
    done = servers.volfeed("fit", tmp_path / "chain.csv", "--html", tmp_path / "report.html")
    assert done.returncode == 0, done.stderr
    with browser_page((tmp_path / "report.html").as_uri(), offline=True) as page:
        assert "broker" in plot(page, "smile", "data.map(own => own.name)")
        cross = page.locator("#chart-smile .trace").last.locator(".point").bounding_box()
        page.mouse.move(cross["x"] + cross["width"] / 2, cross["y"] + cross["height"] / 2)
        expect(page.locator("#chart-smile .hovertext")).to_contain_text("rejected: crossed")
        page.keyboard.press("]")
        expect(page.locator("#expiry")).to_have_value("2026-06-01T15:00:00+00:00")
        page.keyboard.press("3")
        assert plot(page, "rates", "data[0].y") == pytest.approx([0.03] * 3, abs=0.003)
        page.keyboard.press("4")
        expect(page.locator("#table")).to_contain_text("kappa")
        page.keyboard.press("5")
        expect(page.locator("article")).to_contain_text("Strike 100")
        page.keyboard.press("6")
        chosen = page.locator("#ladder [aria-selected=true]")
        expect(chosen.locator(".strike")).to_have_text("100")
        page.keyboard.press("[")
        expect(chosen.locator(".rejected")).to_have_count(0)
        page.locator("#ladder").press("ArrowUp")
        expect(page.locator("#greeks")).to_contain_text(re.compile("99 put.*crossed"))
        expect(chosen.locator(".bid.rejected")).to_have_text("2.00")
        assert np.nansum(plot(page, "volume", "data[0].customdata")) == pytest.approx(300, abs=30)
        assert page.errors == []
    assert MARKUP not in report_page(f'"{MARKUP}"')
