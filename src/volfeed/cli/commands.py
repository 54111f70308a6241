"""The commands. Each imports what it needs, so that all of them start quickly."""

from typing import Annotated

import typer

from volfeed.cli import (
    chain,
    check_config,
    doctor,
    export,
    fit,
    forget,
    hedge,
    history,
    price,
    replay,
    run,
    tail,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run.demo,
    run.run,
    replay.replay,
    fit.fit,
    chain.chain,
    price.price,
    hedge.hedge,
    export.export,
    history.history,
    tail.tail,
    forget.forget,
    check_config.check_config,
    doctor.doctor,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"volfeed {version('volfeed')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    """Live option quotes in, arbitrage-free volatility surfaces out."""
