"""`volfeed run` and `volfeed demo`."""

import threading
from collections.abc import Sequence
from typing import Annotated

import typer

from volfeed.cli.options import DataDir, Port, Redis, settings_from
from volfeed.cli.running import scratch_data, stop_on_signals
from volfeed.config.settings import Settings
from volfeed.errors import InputError


def demo(port: Port = None, data_dir: DataDir = None, redis: Redis = None) -> None:
    """Run the whole daemon on a simulated KOSPI200 and SPX."""
    stop = stop_on_signals()
    with scratch_data(settings_from("demo", port, data_dir, redis)) as settings:
        _serve(settings, stop, [])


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
    stop = stop_on_signals()
    roles = [name.strip().lower() for given in role or () for name in given.split(",")]
    _serve(settings_from(config, port, data_dir, redis), stop, roles)


def _serve(settings: Settings, stop: threading.Event, roles: Sequence[str]) -> None:
    from volfeed.daemon.app import ROLES, Daemon
    from volfeed.daemon.logs import configure_logs

    if unknown := [name for name in roles if name not in ROLES]:
        raise InputError(f"{unknown[0]!r} is not a role: choose from {', '.join(ROLES)}")
    configure_logs(settings.log)
    with Daemon(settings, stop, roles or ROLES) as daemon:
        daemon.serve()
