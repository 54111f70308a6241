"""`volfeed forget`."""

from contextlib import ExitStack, closing
from typing import Annotated

import typer

from volfeed.cli.lifecycle import redis_at_hand
from volfeed.cli.options import Config, DataDir, Redis, settings_from
from volfeed.config.paths import data_dir_of
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name


def forget(
    name: Annotated[str, typer.Argument(metavar="NAME", help="An underlying, or a dead source.")],
    config: Config = None,
    data_dir: DataDir = None,
    redis: Redis = None,
) -> None:
    """Drop an underlying's book, surface, alerts and metrics. Its history is kept."""
    from volfeed.daemon.logs import configure_logs
    from volfeed.store import forgetting
    from volfeed.store.connection import Store
    from volfeed.store.source_states import drop_source, gone_sources

    settings = settings_from(config, None, data_dir, redis)
    configure_logs(settings.log.model_copy(update={"format": "text"}))
    with ExitStack() as held, redis_at_hand():
        store = held.enter_context(closing(Store(_url(settings, held), settings.redis.prefix)))
        store.check(writing=False)
        if name in gone_sources(store):
            drop_source(store, name)
            print(f"the source {name} is forgotten")
            return
        if (name := underlying_name(name)) not in (known := store.underlyings()):
            raise InputError(
                f"{name} is not among the underlyings: {', '.join(known[:20]) or 'none'}"
            )
        forgetting.end_alerts(store, name)
        forgetting.forget(store, name)
    print(f"{name} is forgotten")


def _url(settings: Settings, held: ExitStack) -> str:
    """With no daemon on the data folder, its server is started for the moment."""
    from volfeed.store.embedded import EmbeddedServer, is_served, socket_url

    if settings.redis.url:
        return settings.redis.url.get_secret_value()
    if is_served(folder := data_dir_of(settings)):
        return socket_url(folder)
    if (folder / "valkey").is_dir():
        return held.enter_context(EmbeddedServer(folder, settings.redis.server)).url
    raise InputError(f"{folder} holds no daemon's data: give its --data-dir or --redis")
