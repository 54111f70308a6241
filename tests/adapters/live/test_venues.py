"""What is particular to each live adapter."""

import json
import re
import signal
import socket
import subprocess
import sys
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trustme
from paho.mqtt import client as paho
from paho.mqtt import publish

import volfeed
from tests.support import made_up, real_data, servers
from tests.support.servers import until
from tests.support.venues.deribit import Deribit
from tests.support.venues.ibkr import Ibkr
from tests.support.venues.kis import master_file
from tests.support.venues.mqtt import mosquitto
from volfeed.adapters.live import deribit, strike_selection
from volfeed.adapters.live.buffer import MOST_IN_ORDER, Buffer
from volfeed.adapters.live.kis import wire
from volfeed.adapters.live.kis.master import read_master
from volfeed.adapters.quote_records import Context, parse_messages
from volfeed.config.settings import Settings
from volfeed.market.contracts import BUILT_IN
from volfeed.market.instants import YEAR, to_iso

ROOT, KOSPI200 = Path(__file__).parents[2], BUILT_IN["KOSPI200"]


def recorded(name):
    lines = real_data.path(f"wire/deribit-{name}-2021-07-22.txt").read_text().splitlines()
    return [json.loads(line[line.index("{") :]) for line in lines if '"jsonrpc"' in line]


def test_deribits_recorded_frames():
    listed = [one for reply in recorded("instruments") for one in reply["result"]]
    terms = {one["instrument_name"]: deribit.terms_of(one) for one in listed}
    assert terms["BTC-PERPETUAL"] is None
    pushed = (frame["params"] for frame in recorded("websocket") if frame.get("method"))
    tickers = [one["data"] for one in pushed if one.get("channel", "").startswith("ticker")]
    records = [deribit.ticker_record(terms[one["instrument_name"]], one) for one in tickers]
    parsed = parse_messages(records, Context(Settings().spec, "deribit"))
    assert (parsed.malformed, parsed.rows > 50) == ([], True)
    last = next(record for record in records if record["strike"] == 2800)
    assert (last["underlying"], last["kind"], last["strike"]) == ("ETH", "call", 2800)
    assert (last["bid"], last["ask_size"], last["premium"]) == (0.0015, 873, "coin")
    linear = deribit.terms_of(listed[0] | {"base_currency": "SOL", "quote_currency": "USDC"})
    assert (linear["underlying"], linear["premium"]) == ("SOL_USDC", "cash")
    assert Settings().spec("SOL_USDC").premium == "futures-style"


def test_deribit_follows_listings_beside_a_source_that_is_down(start):
    with Deribit() as venue:
        last = max(quote["expiry"] for quote in venue.quotes if quote["strike"] > 0)
        later = [q for q in venue.quotes if q["strike"] > 0 and (last - q["expiry"]).days < 1]
        venue.quotes = [quote for quote in venue.quotes if quote not in later]
        dead = f'[[sources]]\ntype = "mqtt"\nurl = "mqtt://127.0.0.1:{servers.free_port()}"\n'
        daemon = start("run", config=f"{dead}[[sources]]\n{venue.config}")
        for name in ("BTC", "ETH"):
            daemon.surface(name, lambda document: len(document["expiries"]) == 11)
        first = min(quote["expiry"] for quote in venue.quotes if quote["strike"] > 0)
        venue.quotes = [
            q for q in venue.quotes + later if not q["expiry"] < first + pd.Timedelta(hours=1)
        ]
        state = {"instrument_name": "BTC-NEW", "state": "open"}
        venue.do(venue.send_to_all(venue.notification("instrument.state.option.BTC", state)))
        document = daemon.surface(
            "BTC", lambda d: d["expiries"][0]["years"] > 0.002 and d["expiries"][-1]["years"] > 0.8
        )
        assert np.mean([expiry["quality"]["inside"] for expiry in document["expiries"]]) > 0.98
        assert daemon.get("/readyz").json()["sources"] == {"deribit": "live", "mqtt": "down"}
        assert (venue.offences, venue.tests_answered > 0) == ([], True)


def test_ibkr_outages_delayed_data_and_true_expiries(start):
    with Ibkr() as venue:
        daemon = start("run", config=f"[[sources]]\nallow_delayed = true\n{venue.config}").ready()
        expiries = sorted({to_iso(q["expiry"].value) for q in venue.quotes if q["strike"] > 0})
        daemon.surface("SPX", lambda d: [own["expiry"] for own in d["expiries"]] == expiries)
        for down, back in ((1100, 1101), (2103, 2104)):
            venue.do(venue.error(down, "broken:usopt"))
            daemon.surface("SPX", lambda document: document["status"] == "stale")
            until(lambda: daemon.get("/readyz").status_code == 503)
            for held in venue.lines.values():
                held.clear()
            venue.do(venue.error(back, "restored:usopt"))
            daemon.ready().surface("SPX", lambda document: document["status"] == "live")
        assert daemon.metric("source_events_total", event="connection") == 1
        venue.data_type = 3
        until(lambda: daemon.get("/readyz").json()["sources"] == {"ibkr": "delayed"})
        quote = until(lambda: [q for q in daemon.stream("raw", "SPX", 1) if "ask" in q])[-1]
        assert quote["source"] == "ibkr-delayed"
        assert time.time() - pd.Timestamp(quote["time"]).timestamp() > 890


def test_quickfix_accepts_the_session_and_every_request(tmp_path):
    pytest.importorskip("quickfix")
    script = f'{servers.program("ip")} link set lo up && exec "$@"'
    command = [servers.program("unshare"), "-rn", "sh", "-c", script, "sh", sys.executable]
    command += ["-m", "tests.support.venues.quickfix_acceptor", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"inside": [1.0, 1.0], "rejects": [], "logons": 1}


def test_mqtt_in_and_out_over_tls_with_a_password(start, tmp_path):
    port, plain, authority = servers.free_port(), servers.free_port(), trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "s.pem"
    )
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "users", "desk", "hush"], check=True)
    (tmp_path / "secret").write_text("hush\n")
    secure = [f"listener {port} 127.0.0.1", f"password_file {tmp_path}/users"]
    secure += [f"{name} {tmp_path}/s.pem" for name in ("certfile", "keyfile")]
    broker = f'url = "mqtts://desk@127.0.0.1:{port}"\nca_file = "ca.pem"\n'
    broker += f'password = {{file = "{tmp_path}/secret"}}\n'

    def send(payload, topic="quotes/a", retain=False):
        publish.single(topic, payload, 1, retain, "127.0.0.1", plain)

    with mosquitto(tmp_path, plain, *secure):
        heard, listener = {}, paho.Client(paho.CallbackAPIVersion.VERSION2)
        listener.on_message = lambda _, __, message: heard.update({message.topic: message.payload})
        listener.connect("127.0.0.1", plain)
        listener.subscribe("volfeed/#")
        listener.loop_start()
        old = made_up.records(made_up.chain(underlying="OLD").assign(time="2020-01-01T00:00Z"))
        send(json.dumps(old), "quotes/old", retain=True)
        daemon = start(
            "run", config=f'[mqtt_out]\n{broker}[[sources]]\ntype = "mqtt"\n{broker}'
        ).ready()
        for second in range(4):
            send(json.dumps(made_up.records(made_up.shifted(made_up.chain(second), 0.3))))
        assert json.loads(until(lambda: heard.get("volfeed/alerts/XYZ")))["strike"] == 100
        surface = volfeed.from_document(
            json.loads(until(lambda: heard.get("volfeed/surfaces/XYZ")))
        )
        assert surface.implied_vol(100.75, 0.25) == pytest.approx(0.2, abs=1e-3)

        send("SPX Dec99 4000/5000 call spread 1/2\nSPX Dec99 95% put 2.1/2.2")
        until(lambda: daemon.metric("quotes_received_total") == 150 + 600 + 2)
        assert daemon.metric("quotes_received_total", underlying="SPX") == 1
        causes = str(daemon.stream("rejected", "unknown", 10))
        assert ("too old" in causes, "percent" in causes) == (True, True)
        assert heard["volfeed/status"] == b"up"
        daemon.stop(signal.SIGKILL)
        until(lambda: heard["volfeed/status"] == b"down")
        listener.disconnect()


def test_the_docs_adapter_runs_as_an_entry_point(start, tmp_path, monkeypatch):
    page = (ROOT / "docs/feeds.md").read_text()
    (tmp_path / "my_feed.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (info := tmp_path / "my_feed-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my_feed\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[volfeed.adapters]\nlines = my_feed:stream\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    quotes = made_up.chain().assign(expiry=lambda q: q.expiry - q.time + pd.Timestamp.now("UTC"))
    text = quotes[["underlying", "kind", "expiry", "strike", "bid", "ask"]].to_csv(
        index=False, header=False
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        port = server.getsockname()[1]
        daemon = start(
            "run", config=f'[[sources]]\ntype = "lines"\nhost = "127.0.0.1"\nport = {port}'
        )
        with server.accept()[0] as line:
            line.sendall(text.encode())
            daemon.ready().surface("XYZ", lambda document: len(document["expiries"]) == 3)


def test_while_redis_stalls_the_buffer_stays_small_and_the_newest_quotes_win():
    buffer = Buffer()
    for n in range(50_000):
        buffer.add({"underlying": "spx", "kind": "call", "strike": n % 100, "bid": n})
        assert len(buffer._waiting.records) + len(buffer._newest) <= MOST_IN_ORDER + 100
    waiting = buffer.take()
    assert [record["bid"] for record in waiting.records] == [*range(49_900, 50_000)]
    assert waiting.shed == {"SPX": 49_900}


def test_kis_takes_terms_from_the_master_file_and_not_from_the_code():
    rows = [
        "5|B01703A09|KR4|C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
        "O|CAFCDW952|KR4|위클리M P 2610W1   952.5|3|00952.50| |2001|KOSPI200",
        "D|B05703A09|KR4|미니C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
        "5|B01703A10|KR4|C when|3|01022.50| |2001|KOSPI200",
    ]
    listed, unread = read_master(master_file(rows), KOSPI200)
    terms = [(own.kind, to_iso(own.expiry)[:10], own.strike) for own in listed]
    assert (terms, unread) == ([("call", "2027-03-11", 1020), ("put", "2026-10-06", 952.5)], 1)


@pytest.mark.parametrize(
    ("now", "hours", "opens"),
    [
        ("2026-03-04T10:00", wire.DAY, "03-04 08:45"),
        ("2026-03-04T16:00", wire.NIGHT, "03-04 18:00"),
        ("2026-03-07T05:00", wire.NIGHT, "03-06 18:00"),
        ("2026-03-07T07:00", wire.DAY, "03-09 08:45"),
        ("2026-05-04T16:00", wire.DAY, "05-06 08:45"),  # the eve of Children's Day
    ],
)
def test_kis_day_and_night(now, hours, opens):
    period = wire.trading_period(datetime.fromisoformat(f"{now}+09:00"), KOSPI200)
    assert (period[0], f"{period[1]:%m-%d %H:%M}") == (hours, opens)


@pytest.mark.parametrize("sticky", ["moneyness", "strike"])
@pytest.mark.parametrize("move", [-0.01, 0.01])
def test_forty_lines_and_polling_follow_a_move(sticky, move):
    """Four polls a second, and a move of 1% in ten seconds after the first minute."""
    start, days = made_up.START.value, (9, 23, 51, 79)
    strikes = np.arange(250, 450, 2.5)
    listed = [
        strike_selection.Listed(f"{kind}{day}{k}", kind, made_up.at(days=day).value, k)
        for kind in ("call", "put") for day in days for k in strikes
    ]  # fmt: skip

    def vol(strike, years, level):
        z = np.log(strike / (level if sticky == "moneyness" else 350)) / (0.18 * years**0.5)
        return 0.18 * (1 - 0.3 * np.tanh(z / 3) + 0.012 * np.minimum(z, 9) ** 2)

    def quote(option, now, level):
        years = (option.expiry - now) / YEAR
        price = made_up.black(
            level, option.strike, years, vol(option.strike, years, level), option.kind
        )
        sides = np.floor(99.6 * price) / 100, np.ceil(100.4 * price + 0.01) / 100
        return option.record("KOSPI200") | dict(zip(("bid", "ask"), sides, strict=True))

    calibrator, asked, streamed, centre = volfeed.Calibrator("KOSPI200", models=[]), {}, [], 1.0
    worst, alerts = 0.0, []
    for second in range(90):
        now, level = start + second * 10**9, 350 * (1 + move * np.clip((second - 60) / 10, 0, 1))
        polled = []
        if abs(level / centre - 1) >= strike_selection.RECENTRE:
            centre, before = level, streamed
            streamed = strike_selection.most_informative(listed, level, now, 38)
            polled = [option for option in before if option not in streamed]
        due = [
            o for o in listed if o not in streamed and strike_selection.worth_polling(o, level, now)
        ]
        polled += sorted(due, key=lambda o: (asked.get(o, 0), abs(o.strike - level)))[:4]
        asked |= dict.fromkeys(polled, now)
        future = {"kind": "future", "expiry": made_up.at(days=79), "bid": level - 0.03}
        records = [future | {"ask": level + 0.03}, *(quote(o, now, level) for o in streamed)]
        records += [quote(option, now, level) | {"reference": level} for option in polled]
        result = calibrator.update([record | {"time": made_up.at(second)} for record in records])
        alerts += result.alerts
        for day in days:
            years = (made_up.at(days=day).value - now) / YEAR
            near = level * np.exp(0.18 * years**0.5 * np.linspace(-2, 2, 17))
            errors = result.surface.implied_vol(near, years) - vol(near, years, level)
            worst = max(worst, abs(errors).max() * (second >= 30))
    assert worst < 0.003
    assert [alert for alert in alerts if alert["type"] in ("parity", "arbitrage")] == []
