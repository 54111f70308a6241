"""`volfeed check-config`."""

import sys
from contextlib import ExitStack

from volfeed.cli.options import ConfigOrPreset
from volfeed.config.loading import load_settings


def check_config(config: ConfigOrPreset) -> None:
    """Check a configuration, with the VOLFEED_ variables on top, and the files that it names."""
    settings = load_settings(config)
    from volfeed.daemon.ingest.sources import check_histories, open_source
    from volfeed.daemon.notes.checks import check_notes

    check_histories(settings)
    check_notes(settings)
    with ExitStack() as files:
        for source in settings.sources:
            open_source(source, settings, files)
    for name, note in settings.notes.items():
        for warning in note.terms.warnings:
            print(f"warning: notes.{name}.terms: {warning}", file=sys.stderr)
    counts = f"{len(settings.sources)} sources, {len(settings.receivers)} receivers"
    print(f"{config} is valid: {counts}" + f", {len(settings.notes)} notes" * bool(settings.notes))
