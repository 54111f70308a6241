"""The flags that commands share, and the settings that they make."""

from pathlib import Path
from typing import Annotated, Any

import typer

from volfeed.config.loading import load_settings
from volfeed.config.settings import Settings
from volfeed.errors import InputError
from volfeed.market.markets import MARKETS

Config = Annotated[str | None, typer.Option("--config", metavar="FILE", help="A TOML file.")]
Port = Annotated[
    int | None,
    typer.Option(min=0, max=65535, help="The HTTP port: 8642 by default, and 0 for a free one."),
]
DataDir = Annotated[Path | None, typer.Option(help="Where the embedded server keeps its data.")]
Redis = Annotated[
    str | None, typer.Option(metavar="URL", help="Use this server in place of the embedded one.")
]
Underlying = Annotated[
    str | None, typer.Option(help="Take only this underlying, and name rows that have none.")
]
AsOf = Annotated[
    str | None, typer.Option(metavar="TIME", help="The time of a snapshot, or of rows with none.")
]
Expiry = Annotated[
    str | None, typer.Option(metavar="DATE", help="The expiry of rows that have none.")
]
Market = Annotated[
    str | None, typer.Option(metavar="NAME", help=f"The contract terms: {', '.join(MARKETS)}.")
]
Columns = Annotated[
    list[str] | None, typer.Option("--column", metavar="NAME=HEADER", help="A field's heading.")
]
DayFirst = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read 05/01/2026.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def columns_from(given: list[str] | None) -> dict[str, str]:
    if wrong := [own for own in given or () if "=" not in own]:
        raise InputError(f"--column needs NAME=HEADER, not {wrong[0]!r}")
    return {
        name.strip().lower(): header for name, header in (own.split("=", 1) for own in given or ())
    }


def settings_from(
    config: str | None, port: int | None, data_dir: Path | None, redis: str | None
) -> Settings:
    flags: dict[str, Any] = {}
    if port is not None:
        flags["http"] = {"port": port}
    if data_dir is not None:
        flags["data_dir"] = data_dir
    if redis is not None:
        flags["redis"] = {"url": redis}
    return load_settings(config, flags)
