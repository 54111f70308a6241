"""A real Mosquitto with a publisher on it, behind a relay whose lines can be cut."""

import asyncio
import json
import random
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from paho.mqtt import publish

from tests.support import servers
from tests.support.programs import program
from tests.support.venues.brokers import COLUMNS, simulated
from tests.support.venues.stand_in import StandIn


@contextmanager
def mosquitto(folder, port, *lines):
    settings = folder / "mosquitto.conf"
    common = [
        f"listener {port} 127.0.0.1",
        "allow_anonymous true",
        "user root",
        "persistence false",
    ]
    settings.write_text("\n".join([*common, *lines]) + "\n")
    with servers.listening([program("mosquitto"), "-c", settings], port):
        yield


def plugin():
    return next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"))


class Mqtt(StandIn):
    underlying, garbage, oversize = "KOSPI200", b"\xff[{", b" " * (17 * 2**20)

    def __init__(self, folder, quotes=None):
        super().__init__(simulated("KOSPI200") if quotes is None else quotes)
        self.underlying = self.quotes[0]["underlying"]
        self.config = f'type = "mqtt"\nurl = "mqtt://127.0.0.1:{self.port}"'
        self.folder, self.inner, self.broker = folder, servers.free_port(), ExitStack()

    async def open(self):
        lines = []
        if self.refusing:
            (rules := self.folder / "rules.json").write_text('{"defaultACLAccess": {}}')
            lines = [f"plugin {plugin()}", f"plugin_opt_config_file {rules}"]
        self.broker.enter_context(mosquitto(self.folder, self.inner, *lines))
        await super().open()

    async def close(self):
        await super().close()
        self.broker.close()

    async def serve(self, reader, writer):
        async def copy(source, target):
            with suppress(OSError):
                while data := await source.read(2**16):
                    target.write(data)
            target.close()

        self.lines[writer] = dict(enumerate(self.quotes))
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.inner)
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))

    async def send(self, _, data):
        await asyncio.to_thread(publish.single, "quotes/a", data, 1, False, "127.0.0.1", self.inner)

    async def stream(self, line, held, size):
        """In no order: some as a list, and the others a record a line."""
        listed = [{name: own[name] for name in COLUMNS} for own in self.listed_quotes()]
        random.Random(size).shuffle(listed)
        await self.send(line, json.dumps(listed[::2], default=str))
        await self.send(line, "\n".join(json.dumps(own, default=str) for own in listed[1::2]))
