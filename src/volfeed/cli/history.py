"""`volfeed history`."""

import json
from typing import Annotated

import typer

from volfeed.cli.options import Config, DataDir, Json, settings_from
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name

Time = Annotated[str | None, typer.Option(metavar="TIME")]


def history(
    underlying: Annotated[str, typer.Argument(metavar="UNDERLYING")],
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Print that surface.")] = None,
    alerts: Annotated[bool, typer.Option("--alerts", help="Print the alerts.")] = False,
    since: Time = None,
    until: Time = None,
    as_json: Json = False,
    config: Config = None,
    data_dir: DataDir = None,
) -> None:
    """Query the past: by default, parameters and constant-maturity volatilities as CSV."""
    from volfeed.adapters import cells
    from volfeed.config.paths import history_dir_of
    from volfeed.daemon.logs import configure_logs
    from volfeed.store.history import Archive

    settings, name = settings_from(config, None, data_dir, None), underlying_name(underlying)
    configure_logs(settings.log.model_copy(update={"format": "text"}))
    archive, spec = Archive(history_dir_of(settings)), settings.spec(name)
    if at is not None:
        if (document := archive.surface_at(name, cells.asked_time(at, spec, True))) is None:
            raise InputError(f"{archive.folder} has no surface of {name} by {at}")
        print(json.dumps(document))
        return
    first = cells.asked_time(since, spec, False) if since else None
    last = cells.asked_time(until, spec, True) if until else None
    rows = archive.read("alerts" if alerts else "parameters", name, first, last)
    if alerts and as_json:
        print(json.dumps([json.loads(text) for text in rows["alert"]]))
    elif alerts:
        print(rows.drop(columns="alert").to_csv(index=False), end="")
    elif rows.empty:
        raise InputError(f"{archive.folder} has nothing on {name} in that time")
    else:
        table = rows.pivot_table("value", "time", "name", aggfunc="last").reset_index()
        print(
            table.to_json(orient="records", date_format="iso")
            if as_json
            else table.to_csv(index=False).rstrip()
        )
