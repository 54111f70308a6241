"""`volfeed check-config`."""

from contextlib import ExitStack
from typing import Annotated

import typer

from volfeed.config.loading import load_settings


def check_config(
    config: Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, or a preset.")],
) -> None:
    """Check a configuration, with the VOLFEED_ variables on top, and the files that it names."""
    settings = load_settings(config)
    from volfeed.daemon.ingest.sources import check_histories, open_source

    check_histories(settings)
    with ExitStack() as files:
        for source in settings.sources:
            open_source(source, settings, files)
    print(
        f"{config} is valid: {len(settings.sources)} sources, {len(settings.receivers)} receivers"
    )
