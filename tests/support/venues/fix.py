"""A FIX 4.4 acceptor with just enough of a session layer to be made to fail."""

import asyncio
import random
from collections import defaultdict
from datetime import UTC, datetime

from tests.support.venues.brokers import simulated
from tests.support.venues.stand_in import StandIn

PAGE, MOST_MOVED = 50, 200
SYMBOLS = {"KOSPI200": "K200", "SPX": "SPXW"}


def naming(quote):
    symbol = (55, SYMBOLS[quote["underlying"]])
    if quote["kind"] == "spot":
        return [symbol]
    day = (541, f"{quote['expiry']:%Y%m%d}")
    if quote["kind"] == "future":
        return [symbol, (167, "FUT"), day]
    right = (201, int(quote["kind"] == "call"))
    return [symbol, (167, "OPT"), day, right, (202, f"{quote['strike']:g}")]


def framed(fields):
    body = "".join(f"{tag}={value}\x01" for tag, value in fields).encode()
    frame = b"8=FIX.4.4\x019=%d\x01%s" % (len(body), body)
    return frame + b"10=%03d\x01" % (sum(frame) % 256)


def sides(quote):
    return {3: quote["last"]} if quote["kind"] == "spot" else {0: quote["bid"], 1: quote["ask"]}


class Fix(StandIn):
    """Asked to send messages again, it does as `resends` says: "all", "gap fill" or "nothing"."""

    underlying = "KOSPI200"
    garbage, oversize = b"8=FIX.4.4\x019=5\x0135=0\x0110=000\x01", b"8=FIX.4.4\x019=999999999\x01"

    def __init__(self, _=None, quotes=None):
        super().__init__(simulated("KOSPI200", 2) if quotes is None else quotes)
        self.underlying = name = self.quotes[0]["underlying"]
        self.config = (
            f'type = "fix"\nhost = "127.0.0.1"\nport = {self.port}\n'
            'sender = "US"\ntarget = "THEM"\n'
            f'password = "hush"\nsymbols = {{{SYMBOLS[name]} = "{name}"}}\n'
            "requests_per_second = 500"
        )
        self.sent, self.heard, self.resends = defaultdict(list), [], "gap fill"
        self.logon_refusal, self.list_result, self._sub_ids = None, 0, []
        self._by_name = {str([(t, str(v)) for t, v in naming(q)]): q for q in self.quotes}

    def write(self, line, kind, fields, damage=lambda frame: frame):
        self.sent[line].append((kind, now := self._now(), fields))
        line.write(damage(self._framed(kind, len(self.sent[line]), [(52, now), *fields])))

    async def write_to_all(self, *message):
        for line in self.lines:
            self.write(line, *message)

    @staticmethod
    def _now():
        return f"{datetime.now(UTC):%Y%m%d-%H:%M:%S.%f}"[:-3]

    def _framed(self, kind, number, fields):
        return framed([(35, kind), (49, "THEM"), (56, "US"), (34, number), *self._sub_ids, *fields])

    async def serve(self, reader, writer):
        while True:
            frame = await reader.readuntil(b"\x0110=") + await reader.readexactly(4)
            pairs = [field.split("=", 1) for field in frame.decode().split("\x01")[:-2]]
            fields = {int(tag): value for tag, value in pairs}
            self.heard.append(fields)
            self._sub_ids = [(50, fields[57])] if 57 in fields else []
            if fields[35] == "A" and self.logon_refusal:
                self.write(writer, "5", [(58, self.logon_refusal)])
            elif fields[35] == "A":
                self.write(writer, "A", [(98, 0), (108, 30), (141, "Y"), (554, fields.get(554))])
            elif fields[35] == "1":
                self.write(writer, "0", [(112, fields[112])])
            elif fields[35] == "2":
                self._resend(writer, int(fields[7]), int(fields[16]))
            elif fields[35] == "x" and self.list_result is not None:
                await self._list(writer, fields[320])
            elif fields[35] == "V":
                self._subscribe(writer, fields)

    def _resend(self, line, first, last):
        again = [(52, self._now()), (43, "Y")]
        if self.resends == "gap fill":
            line.write(self._framed("4", first, [*again, (123, "Y"), (36, last + 1)]))
        for number in range(first, last + 1) if self.resends == "all" else ():
            kind, then, fields = self.sent[line][number - 1]
            line.write(self._framed(kind, number, [*again, (122, then), *fields]))

    async def _list(self, line, request):
        """The last page comes first, and test requests come between."""
        if self.list_result:
            self.write(line, "y", [(320, request), (560, self.list_result), (58, "not for you")])
            return
        listed = self.listed_quotes()
        for start in reversed(range(0, len(listed), PAGE)):
            page = listed[start : start + PAGE]
            head = [(320, request), (560, 0), (393, len(listed)), (146, len(page))]
            self.write(line, "y", [*head, *(field for quote in page for field in naming(quote))])
            self.write(line, "1", [(112, start)])
            await asyncio.sleep(0.02)

    def _subscribe(self, line, fields):
        request = fields[262]
        quote = self._by_name[str([*fields.items()][[*fields].index(146) + 1 :])]
        if fields[263] == "2":
            self.lines[line].pop(request, None)
        elif self.refusing or self.is_denied(quote):
            self.write(line, "Y", [(262, request), (281, 3), (58, "not with hush")])
        else:
            self.offences += ["a second subscription"] * (
                id(quote) in map(id, self.lines[line].values())
            )
            self.lines[line][request] = quote
            entries = [[(269, s), (270, p), (271, 9)] for s, p in sides(quote).items() if p]
            head = [(262, request), *naming(quote), (1, "hush-account"), (268, len(entries))]
            if not self.muted:
                self.write(line, "W", [*head, *(field for entry in entries for field in entry)])

    async def heartbeat(self, line):
        self.write(line, "0", [])

    async def stream(self, line, held, size):
        if held:
            moved = random.sample([*held.values()], min(len(held), MOST_MOVED))
            self.write(line, "X", self.increments(moved, size))

    @staticmethod
    def increments(quotes, size=9):
        """Each entry names its own instrument, as in a venue's merged stream, with trades."""
        entries = []
        for quote in quotes:
            for side, price in sides(quote).items():
                entry = [(279, 0 if price else 2), (269, side), *naming(quote)]
                entries.append(entry + [(270, price), (271, size)] * bool(price))
            entries.append([(279, 0), (269, 2), (270, 1.23), (271, 1)])
        return [(268, len(entries)), *(field for entry in entries for field in entry)]
