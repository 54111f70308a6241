"""`volfeed run` and `volfeed demo`."""

import signal
import threading
from collections.abc import Callable, Collection
from functools import partial
from typing import Annotated

import typer

from volfeed.cli.lifecycle import scratch_data, set_by, stop_on_signals
from volfeed.cli.options import DataDir, Port, Redis, settings_from
from volfeed.config.settings import Settings
from volfeed.daemon.fast_import import without_collection
from volfeed.errors import InputError


def demo(port: Port = None, data_dir: DataDir = None, redis: Redis = None) -> None:
    """Run the whole daemon on a simulated KOSPI200 and SPX."""
    stop = stop_on_signals()
    from volfeed.daemon.processes import ROLES

    with scratch_data(settings_from("demo", port, data_dir, redis)) as settings:
        _serve(settings, stop, ROLES)


def run(
    config: Annotated[
        str | None, typer.Argument(metavar="[CONFIG]", help="A TOML file, or a preset's name.")
    ] = None,
    role: Annotated[
        list[str] | None,
        typer.Option(
            help="Run only these: adapters, filter, calibrator, annealer, publisher, recorder. "
            "Repeat the flag, or use commas."
        ),
    ] = None,
    port: Port = None,
    data_dir: DataDir = None,
    redis: Redis = None,
) -> None:
    """Run the daemon. With no CONFIG, it takes quotes over HTTP."""
    stop, asked = stop_on_signals(), set_by(signal.SIGHUP)
    from volfeed.daemon.processes import ROLES

    roles = [name.strip().lower() for given in role or () for name in given.split(",")]
    if unknown := [name for name in roles if name not in ROLES]:
        raise InputError(f"{unknown[0]!r} is not a role: choose from {', '.join(ROLES)}")
    load = partial(settings_from, config, port, data_dir, redis)
    _serve(load(), stop, roles or ROLES, (asked, load))


def _serve(
    settings: Settings,
    stop: threading.Event,
    roles: Collection[str],
    reloading: tuple[threading.Event, Callable[[], Settings]] | None = None,
) -> None:
    from volfeed.daemon.processes import head_start

    with head_start(settings, roles) as workers:
        with without_collection():
            from volfeed.daemon.app import Daemon, Reloading

        with Daemon(settings, stop, roles, workers) as daemon:
            daemon.serve(reloading=Reloading(*reloading) if reloading else None)
