"""Korea Investment's stream, logins, polling and master file, over the real KOSPI200 ticks."""

import asyncio
import io
import json
import random
import threading
import time
import zipfile
from contextlib import suppress
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd

from tests.support import real_data
from tests.support.venues.brokers import COLUMNS, as_of_today
from tests.support.venues.stand_in import WebSocketStandIn
from volfeed.market.markets import BUILT_IN

CONTRACT = ["kind", "expiry", "strike"]
SPEC = BUILT_IN["KOSPI200"]
TYPES = {("call", False): "5", ("put", False): "6", ("call", True): "L", ("put", True): "M"}


def master_file(rows):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as files:
        files.writestr("fo_idx_code_mts.mst", "\n".join(rows).encode("cp949"))
    return archive.getvalue()


def series_near(expiry):
    """The name and the fixing of the nearest Thursday's series."""
    thursday = expiry.date() + timedelta(3 - expiry.weekday())
    week = (thursday.day + 6) // 7
    fixing = SPEC.fixing_instant(SPEC.business_day_on_or_before(thursday))
    name = f"{thursday:%Y%m}" if week == 2 else f"{thursday:%y%m}W{week}"
    return name, pd.Timestamp(fixing, tz="UTC")


def forward(options):
    mids = options.assign(mid=(options.bid + options.ask) / 2)
    both = mids.pivot_table("mid", "strike", "kind").dropna()
    strike = (both.call - both.put).abs().idxmin()
    return strike + both.call[strike] - both.put[strike]


def book_record(code, bid, ask, size=5):
    sizes = [size * (price > 0) for price in (ask, bid) for _ in range(5)]
    return "^".join(map(str, [code, "101502", *[ask] * 5, *[bid] * 5, *[1] * 10, *sizes, *[0] * 6]))


class Kis(WebSocketStandIn):
    """A registration brings no snapshot, and its reply is late and may overtake another."""

    underlying, garbage, most_lines, most_polls = "KOSPI200", "0|H0IOASP0|002|a^b^c", 30, 6

    def __init__(self, _=None, quotes=None):
        """Any options are served as KOSPI200's, with a future and an index by parity."""
        ticks = as_of_today(real_data.chain("KOSPI200")) if quotes is None else quotes
        ticks = ticks[ticks.strike > 0][COLUMNS].fillna({"bid": 0.0, "ask": 0.0})
        series = {expiry: series_near(expiry) for expiry in ticks.expiry.unique()}
        for column, at in (("series", 0), ("expiry", 1)):
            ticks[column] = ticks.expiry.map({old: new[at] for old, new in series.items()})
        ticks["code"] = [f"B{n:08}" for n in ticks.groupby(CONTRACT).ngroup()]
        closing = ticks.drop_duplicates("code", keep="last")
        eighth = (ticks.expiry.min() + pd.Timedelta(days=21)).replace(day=8)
        name, expiry = series_near(eighth + timedelta((3 - eighth.weekday()) % 7))
        known = {(at - expiry).days: forward(own) for at, own in closing.groupby("expiry")}
        self.level, spot = np.interp([0, -999], [*known], [*known.values()]).round(2).tolist()
        future = {"kind": "future", "series": name, "expiry": expiry, "code": "A1"}
        future |= {"bid": self.level - 0.05, "ask": self.level + 0.05}
        others = pd.DataFrame([future, {"kind": "spot", "code": "2001", "last": spot}])
        super().__init__(pd.concat([closing, others]).assign(underlying="KOSPI200"))
        self.by_code = {quote["code"]: quote for quote in self.quotes}
        self.ticks = ticks[["code", "bid", "ask"]].to_dict("records")[-3000:]
        self.tokens, self.token, self.approval_key, self.polled = 0, None, "hush-approval", []
        self.more_rows, self.broken_paths, self._replying = [], {}, set()
        self.web = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        threading.Thread(target=self.web.serve_forever, args=[0.02], daemon=True).start()
        web = f"http://127.0.0.1:{self.web.server_port}"
        self.config = (
            f'type = "kis"\nurl = "ws://127.0.0.1:{self.port}"\nrest_url = "{web}"\n'
            f'master_url = "{web}/master"\napp_key = "hush-key"\napp_secret = "hush-secret"\n'
            'hours = "day"'
        )

    def __exit__(self, *_):
        super().__exit__()
        self.web.shutdown()
        self.web.server_close()

    def reply(self, path, query, headers):
        """The status and the body."""
        if path in self.broken_paths:
            return self.broken_paths[path]
        if path == "/master":
            return 200, master_file([*self._master_rows(), *self.more_rows])
        if path == "/oauth2/Approval":
            return 200, {"approval_key": self.approval_key}
        if path == "/oauth2/tokenP":
            self.tokens += 1
            self.offences += ["a second token"] * (self.tokens > 1)
            self.token, ends = f"hush-token{self.tokens}", "2199-01-01 00:00:00"
            return 200, {"access_token": self.token, "access_token_token_expired": ends}
        if (given := headers["authorization"]) != f"Bearer {self.token}":
            words = f"유효하지 않은 token 입니다: {given}"
            return 500, {"rt_cd": "1", "msg_cd": "EGW00121", "msg1": words}
        self.polled.append((now := time.monotonic(), query["FID_INPUT_ISCD"][0]))
        recent = sum(now - at < 1 for at, _ in self.polled[-30:])
        self.offences += ["polls too fast"] * (recent > self.most_polls)
        if len(self.polled) % 40 == 0:
            return 502, b"<html>Bad Gateway</html>"
        quote = self.by_code[self.polled[-1][1]]
        book = {f"futs_{side}p1": str(quote[side]) for side in ("bid", "ask")}
        sizes = {f"{side}p_rsqn1": str(5 * (quote[side] > 0)) for side in ("bid", "ask")}
        return 200, {"rt_cd": "0", "output2": book | sizes}

    def _master_rows(self):
        yield "D|B05703A09|KR4|미니C 202703 1,020.0|3|01020.00| |2001|KOSPI200"
        for quote in (own for own in self.listed_quotes() if own["kind"] != "spot"):
            kind = TYPES.get((quote["kind"], "W" in quote["series"]), "1")
            strike = 0 if kind == "1" else quote["strike"]
            yield f"{kind}|{quote['code']}|KR4|C {quote['series']}|3|{strike:08.2f}| |2001|코스피"

    def _handler(self):
        venue = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.rfile.read(int(self.headers.get("content-length", 0)))
                url = urlsplit(self.path)
                status, body = venue.reply(url.path, parse_qs(url.query), self.headers)
                with suppress(ConnectionError):  # the client has stopped
                    self.send_response(status)
                    self.end_headers()
                    self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

            do_POST = do_GET

            def log_message(self, *_):
                pass

        return Handler

    async def answer(self, line, frame):
        request, held = json.loads(frame), self.lines[line]
        asked, key = request["body"]["input"], request["header"]["approval_key"]
        code, header = asked["tr_key"], asked
        if key != self.approval_key:
            body = ("9", "OPSP0011", f"invalid approval : {key}")
        elif request["header"]["tr_type"] == "2":
            found = held.pop(code, None)
            body = ("0", "OPSP0001", "UNSUBSCRIBE SUCCESS")
            body = body if found else ("1", "OPSP0003", "UNSUBSCRIBE ERROR(not found!)")
        elif self.refusing or self.is_denied(self.by_code[code]):
            body = ("9", "OPSP9999", "not for hush-key")
        elif len(held) >= self.most_lines:
            body = ("1", "OPSP0008", "MAX SUBSCRIBE OVER")
        else:
            held[code], body = self.by_code[code], ("0", "OPSP0000", "SUBSCRIBE SUCCESS")
        body = dict(zip(("rt_cd", "msg_cd", "msg1"), body, strict=True))
        body |= {"output": {"iv": "hush-iv", "key": "hush-cipher"}} if body["rt_cd"] == "0" else {}
        self._replying.add(task := asyncio.create_task(self._late(line, header, body, code)))
        task.add_done_callback(self._replying.discard)

    async def _late(self, line, header, body, code):
        await asyncio.sleep(random.Random(code).uniform(0, 0.1))
        if line in self.lines:
            await self.send_to_all(json.dumps({"header": header, "body": body}))

    async def heartbeat(self, line):
        now = f"{pd.Timestamp.now(SPEC.zone):%Y%m%d%H%M%S}"
        await line.send(json.dumps({"header": {"tr_id": "PINGPONG", "datetime": now}}))

    async def stream(self, line, held, size):
        for tick in self.ticks[:300]:
            self.by_code[tick["code"]] |= tick
        del self.ticks[:300]
        books = {"H0IFASP0": [], "H0IOASP0": []}
        for code, quote in held.items():
            if quote["kind"] == "spot":
                await line.send(f"0|H0UPCNT0|001|2001^101502^{quote['last']}{'^0' * 27}")
            else:
                stream = "H0IFASP0" if quote["kind"] == "future" else "H0IOASP0"
                books[stream].append(book_record(code, quote["bid"], quote["ask"], size))
        for stream, records in books.items():
            if records:
                await line.send(f"0|{stream}|{len(records):03}|{'^'.join(records)}")
