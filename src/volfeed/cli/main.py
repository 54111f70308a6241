"""The `volfeed` command. Each command imports what it needs, so that all of them start quickly."""

import gc
import os
import sys
from typing import Annotated

from volfeed.daemon.fast_import import without_collection
from volfeed.errors import VolfeedError

with without_collection():
    import typer

    from volfeed.cli import check_config, export, fit, history, price, replay, run, tail

app = typer.Typer(
    help="Live option quotes in, arbitrage-free volatility surfaces out.",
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
    price.price,
    export.export,
    history.history,
    tail.tail,
    check_config.check_config,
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


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="volfeed")
    except VolfeedError as error:
        print(f"volfeed: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # or Python looks through all the libraries' objects before it exits
