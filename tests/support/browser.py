"""Headless Chromium, which may load nothing but the page under test."""

import os
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.programs import MACHINE_PATH, program

_FLAGS = (
    "--disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --enable-unsafe-swiftshader --use-angle=swiftshader --no-proxy-server"
)


@contextmanager
def browser_page(url, width=1366, height=900, **options):
    """A page whose `errors` are those of its console, and its requests to other places."""
    expect.set_options(timeout=90_000)
    environment = os.environ | {"PATH": MACHINE_PATH}  # Debian starts it from a script
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), args=_FLAGS.split(), env=environment
        )
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        page.set_default_timeout(90_000)
        page.errors, own = [], (url.partition("#")[0], "data:", "blob:")
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("request", lambda r: r.url.startswith(own) or page.errors.append(r.url))
        page.goto(url)
        try:
            yield page
        finally:
            browser.close()
