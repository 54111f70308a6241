"""`volfeed tail`."""

import json
from typing import Annotated

import typer

from volfeed.cli.lifecycle import redis_at_hand
from volfeed.cli.options import Config, DataDir, Redis, settings_from
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name


def tail(
    stream: Annotated[
        str,
        typer.Argument(
            metavar="[STREAM]", help="surfaces, alerts, raw, clean, rejected or dead_letters."
        ),
    ] = "surfaces",
    underlying: Annotated[str | None, typer.Option(help="Only this one.")] = None,
    count: Annotated[
        int, typer.Option("--count", "-n", min=0, help="Entries of each underlying.")
    ] = 1,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait for more.")] = False,
    config: Config = None,
    data_dir: DataDir = None,
    redis: Redis = None,
) -> None:
    """Print a running daemon's stream as JSON lines."""
    from volfeed.store import tail as streams
    from volfeed.store.connection import Store
    from volfeed.store.embedded import find_server

    if stream not in streams.STREAMS:
        raise InputError(f"{stream!r} is not a stream: choose from {', '.join(streams.STREAMS)}")
    settings = settings_from(config, None, data_dir, redis)
    given = settings.redis.url
    url = given.get_secret_value() if given else find_server(settings.data_dir)
    store, name = Store(url, settings.redis.prefix), underlying and underlying_name(underlying)
    store.check(writing=False)
    with redis_at_hand():
        if name and not follow and name not in store.underlyings():
            raise InputError(f"there have been no quotes on {name}")
        for record in streams.tail(store, stream, name, count, follow):
            print(json.dumps(record), flush=True)
