"""The flags that commands share, and the settings that they make."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from volfeed.config.loading import load_settings
from volfeed.config.settings import Settings
from volfeed.config.sources import checked_encoding
from volfeed.errors import InputError
from volfeed.market.markets import MARKETS, checked_market

Config = Annotated[str | None, typer.Option("--config", metavar="FILE", help="A TOML file.")]
ConfigOrPreset = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, or a preset.")]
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
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of a text file, such as gbk. Else detected.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Reading = dict[str, Any]  # the arguments of `read_quotes` that say how to read a file


def reads_quotes(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of a quote file, in place of its parameter `reading`."""
    flags, own = (inspect.signature(function).parameters for function in (_reading, command))

    @wraps(command)
    def with_flags(*arguments: Any, **given: Any) -> None:
        reading = _reading(**{name: given.pop(name) for name in flags if name in given})
        command(*arguments, **given, reading=reading)

    listed = [parameter for name, parameter in (own | flags).items() if name != "reading"]
    with_flags.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
    return with_flags


def _reading(
    underlying: Underlying = None, as_of: AsOf = None, expiry: Expiry = None, market: Market = None,
    column: Columns = None, day_first: DayFirst = None, encoding: Encoding = None,
) -> Reading:  # fmt: skip
    if wrong := [own for own in column or () if "=" not in own]:
        raise InputError(f"--column needs NAME=HEADER, not {wrong[0]!r}")
    pairs = (own.split("=", 1) for own in column or ())
    return {
        "underlying": underlying, "as_of": as_of, "expiry": expiry, "day_first": day_first,
        "market": market and checked_market(market),
        "columns": {name.strip().lower(): header for name, header in pairs},
        "encoding": checked_encoding(encoding) if encoding else None,
    }  # fmt: skip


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
