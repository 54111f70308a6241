"""Korea Investment's stream, logins, polling and master file, over the real KOSPI200 ticks."""

import io
import json
import threading
import time
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pandas as pd

from tests.support import real_data
from tests.support.venues.stand_in import WebSocketStandIn

CONTRACT = ["kind", "expiry", "strike"]


def master_file(rows):
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as files:
        files.writestr("fo_idx_code_mts.mst", "\n".join(rows).encode("cp949"))
    return archive.getvalue()


class Kis(WebSocketStandIn):
    """The four recorded expiries stand for the four months after this one."""

    underlying, garbage, most_lines = "KOSPI200", "0|H0IOASP0|002|a^b^c", 30

    def __init__(self, _=None):
        ticks = real_data.chain("KOSPI200").fillna({"bid": 0.0, "ask": 0.0})
        today, rank = pd.Timestamp.now(), ticks.expiry.rank(method="dense").astype(int)
        ticks["expiry"] = rank.map({n: f"{today + pd.DateOffset(months=n):%Y%m}" for n in range(5)})
        ticks["code"] = [f"X{n:08}" for n in ticks.groupby(CONTRACT).ngroup()]
        future = {"kind": "future", "expiry": ticks.expiry.min(), "bid": 264.65, "ask": 264.75}
        others = [future | {"strike": 0.0, "code": "F1"}, {"kind": "spot", "code": "2001"}]
        opening = ticks.groupby("code", as_index=False).last()
        super().__init__(pd.concat([opening, pd.DataFrame(others)]))
        self.by_code = {quote["code"]: quote for quote in self.quotes}
        self.ticks = ticks[["code", "bid", "ask"]].to_dict("records")[-3000:]
        self.tokens, self.polled = 0, []
        self.web = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        threading.Thread(target=self.web.serve_forever, daemon=True).start()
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

    def reply(self, path, query):
        if path == "/master":
            types = {"future": "1", "call": "5", "put": "6"}
            return master_file(
                f"{types[q['kind']]}|{q['code']}|KR4|C {q['expiry']}|3|"
                f"{q['strike']:08.2f}| |2001|코스피"
                for q in self.quotes
                if q["kind"] in types
            )
        if path == "/oauth2/Approval":
            return {"approval_key": "approved"}
        if path == "/oauth2/tokenP":
            self.tokens += 1
            self.offences += ["a second token"] * (self.tokens > 1)
            return {"access_token": "token", "access_token_token_expired": "2199-01-01 00:00:00"}
        self.polled.append(time.monotonic())
        self.offences += ["polls too fast"] * (
            sum(self.polled[-1] - t < 1 for t in self.polled) > 6
        )
        quote = self.by_code[query["FID_INPUT_ISCD"][0]]
        book = {f"futs_{side}p1": str(quote[side]) for side in ("bid", "ask")}
        return {"rt_cd": "0", "output2": book | {"bidp_rsqn1": "5", "askp_rsqn1": "5"}}

    def _handler(self):
        venue = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.rfile.read(int(self.headers.get("content-length", 0)))
                reply = venue.reply(urlsplit(self.path).path, parse_qs(urlsplit(self.path).query))
                self.send_response(200)
                self.end_headers()
                self.wfile.write(reply if isinstance(reply, bytes) else json.dumps(reply).encode())

            do_POST = do_GET

            def log_message(self, *_):
                pass

        return Handler

    async def answer(self, line, frame):
        request, held = json.loads(frame), self.lines[line]
        asked, body = request["body"]["input"], {"rt_cd": "0", "msg_cd": "OPSP0000"}
        if request["header"]["tr_type"] == "2":
            held.pop(asked["tr_key"], None)
        elif self.refusing:
            body = {"rt_cd": "9", "msg_cd": "OPSP9999", "msg1": "not for hush-key"}
        elif len(held) >= self.most_lines:
            body = {"rt_cd": "1", "msg_cd": "OPSP0008", "msg1": "MAX SUBSCRIBE OVER"}
        else:
            held[asked["tr_key"]] = self.by_code[asked["tr_key"]]
        await line.send(json.dumps({"header": asked, "body": body}))

    async def heartbeat(self, line):
        await line.send(json.dumps({"header": {"tr_id": "PINGPONG", "datetime": "20270104101510"}}))

    async def stream(self, line, held, size):
        for tick in self.ticks[:300]:
            self.by_code[tick["code"]] |= tick
        del self.ticks[:300]
        records = []
        for code, quote in held.items():
            if quote["kind"] == "spot":
                await line.send(f"0|H0UPCNT0|001|2001^101502^264.30{'^0' * 27}")
                continue
            sizes = [size * (quote[side] > 0) for side in ("ask", "bid") for _ in range(5)]
            prices = [quote["ask"]] * 5 + [quote["bid"]] * 5
            records.append(
                "^".join(map(str, [code, "101502", *prices, *[1] * 10, *sizes, *[0] * 6]))
            )
        if records:
            await line.send(f"0|H0IOASP0|{len(records):03}|{'^'.join(records)}")
