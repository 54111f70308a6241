"""WebSocket readers in a process of their own. The first never reads. They go when input closes."""

import asyncio
import json
import sys

from websockets.asyncio.client import connect


async def main(url, count):
    options = {"max_size": None, "proxy": None, "ping_interval": None, "close_timeout": 0}
    links = [await connect(f"ws{url[4:]}/v1/stream", **options) for _ in range(count)]
    links[0].transport.pause_reading()
    surfaces = dict.fromkeys(links[1:], 0)

    async def read(link):
        while True:
            surfaces[link] += (await link.recv(decode=False)).startswith(b'{"type":"surface"')

    tasks = [asyncio.create_task(read(link)) for link in surfaces]
    print("connected", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    for task in tasks:
        task.cancel()
    print(json.dumps([*surfaces.values()]))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
