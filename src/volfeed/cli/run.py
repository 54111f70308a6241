"""`volfeed run` and `volfeed demo`."""

import signal
from functools import partial
from typing import Annotated

import typer

from volfeed.cli.options import DataDir, Port, Redis, settings_from
from volfeed.cli.running import scratch_data, set_by, stop_on_signals
from volfeed.daemon.importing import without_collection
from volfeed.errors import InputError


def demo(port: Port = None, data_dir: DataDir = None, redis: Redis = None) -> None:
    """Run the whole daemon on a simulated KOSPI200 and SPX."""
    stop = stop_on_signals()
    from volfeed.daemon.processes import ROLES, head_start

    with (
        scratch_data(settings_from("demo", port, data_dir, redis)) as settings,
        head_start(settings, ROLES) as workers,
    ):
        with without_collection():
            from volfeed.daemon.app import Daemon

        with Daemon(settings, stop, ROLES, workers) as daemon:
            daemon.serve()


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
    from volfeed.daemon.processes import ROLES, head_start

    roles = [name.strip().lower() for given in role or () for name in given.split(",")]
    if unknown := [name for name in roles if name not in ROLES]:
        raise InputError(f"{unknown[0]!r} is not a role: choose from {', '.join(ROLES)}")
    load = partial(settings_from, config, port, data_dir, redis)
    settings = load()
    with head_start(settings, roles or ROLES) as workers:
        with without_collection():
            from volfeed.daemon.app import Daemon, Reloading

        with Daemon(settings, stop, roles or ROLES, workers) as daemon:
            daemon.serve(reloading=Reloading(asked, load))
