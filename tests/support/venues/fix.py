"""A FIX 4.4 acceptor with just enough of a session layer to be made to fail."""

from collections import Counter
from datetime import UTC, datetime

from tests.support.venues.stand_in import StandIn, simulated_chain


def naming(quote):
    if quote["kind"] == "spot":
        return [(55, "K200")]
    day = (541, f"{quote['expiry']:%Y%m%d}")
    if quote["kind"] == "future":
        return [(55, "K200"), (167, "FUT"), day]
    right = (201, int(quote["kind"] == "call"))
    return [(55, "K200"), (167, "OPT"), day, right, (202, f"{quote['strike']:g}")]


class Fix(StandIn):
    underlying = "KOSPI200"
    garbage, oversize = b"8=FIX.4.4\x019=5\x0135=0\x0110=000\x01", b"8=FIX.4.4\x019=999999999\x01"

    def __init__(self, _=None):
        super().__init__(simulated_chain("KOSPI200", 2))
        self.config = (
            f'type = "fix"\nhost = "127.0.0.1"\nport = {self.port}\n'
            'sender = "US"\ntarget = "THEM"\n'
            'password = "hush"\nsymbols = {K200 = "KOSPI200"}\nrequests_per_second = 500'
        )
        self.sent, self.heard = Counter(), []

    def write(self, line, kind, fields):
        self.sent[line] += 1
        now = f"{datetime.now(UTC):%Y%m%d-%H:%M:%S.%f}"[:-3]
        head = [(35, kind), (49, "THEM"), (56, "US"), (34, self.sent[line]), (52, now)]
        body = "".join(f"{tag}={value}\x01" for tag, value in [*head, *fields]).encode()
        frame = b"8=FIX.4.4\x019=%d\x01%s" % (len(body), body)
        line.write(frame + b"10=%03d\x01" % (sum(frame) % 256))

    async def serve(self, reader, writer):
        by_name = {str([(t, str(v)) for t, v in naming(q)]): q for q in self.quotes}
        while True:
            frame = await reader.readuntil(b"\x0110=") + await reader.readexactly(4)
            pairs = [field.split("=", 1) for field in frame.decode().split("\x01")[:-2]]
            fields = {int(tag): value for tag, value in pairs}
            self.heard.append(fields)
            if fields[35] == "A":
                self.write(writer, "A", [(98, 0), (108, 30)])
            elif fields[35] == "x":
                for part in (self.quotes[:50], self.quotes[50:]):
                    listed = [field for quote in part for field in naming(quote)]
                    self.write(
                        writer, "y", [(320, fields[320]), (560, 0), (146, len(part)), *listed]
                    )
            elif fields[35] == "V" and self.refusing:
                self.write(writer, "Y", [(262, fields[262]), (281, 3), (58, "not with hush")])
            elif fields[35] == "V":
                named = [*fields.items()][[*fields].index(146) + 1 :]
                self.lines[writer][fields[262]] = by_name[str(named)]

    async def heartbeat(self, line):
        self.write(line, "0", [])

    async def stream(self, line, held, size):
        """Each entry names its own instrument, as in a venue's merged stream."""
        entries = []
        for quote in held.values():
            prices = (
                {3: quote["last"]}
                if quote["kind"] == "spot"
                else {0: quote["bid"], 1: quote["ask"]}
            )
            for side, price in prices.items():
                entry = [(279, 0 if price else 2), (269, side), *naming(quote)]
                entries.append(entry + [(270, price), (271, size)] * bool(price))
        if entries:
            self.write(line, "X", [(268, len(entries)), *(field for e in entries for field in e)])
