"""`volfeed doctor`."""

import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from volfeed.cli.options import ConfigOrPreset
from volfeed.cli.output import is_among
from volfeed.config.loading import load_settings
from volfeed.config.paths import data_dir_of
from volfeed.config.settings import LogSettings
from volfeed.config.venues import LiveSource
from volfeed.errors import InputError

_ROW = "  {:8} {:14} {}"


def doctor(
    config: ConfigOrPreset,
    seconds: Annotated[
        float, typer.Option(help="How long to listen after the first quote, up to an hour.")
    ] = 5.0,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the frames, with no secret, for fit or replay."),
    ] = None,
) -> None:
    """Connect each live source for a short while, and report each step up to a first surface."""
    settings = load_settings(config)
    sources = [source for source in settings.sources if isinstance(source, LiveSource)]
    if not sources:
        raise InputError(f"{config} has no live source: for files, use volfeed fit")
    if not 0 <= seconds <= 3600:
        raise InputError(f"--seconds must be from 0 to 3600, not {seconds:g}")
    if save and save.is_file() and is_among(save, [config]):
        raise InputError(f"{save} is the configuration: choose another name for the frames")
    from volfeed.adapters.live.capture import CaptureWriter
    from volfeed.adapters.live.registry import adapter_for
    from volfeed.daemon.doctor.findings import findings_of
    from volfeed.daemon.doctor.probe import Probe
    from volfeed.daemon.logs import configure_logs

    configure_logs(LogSettings(level="error"))
    adapters = [adapter_for(own, settings.spec, data_dir_of(settings)) for own in sources]
    with ExitStack() as held:
        writer = CaptureWriter(held.enter_context(save.open("wb", 0)), sources) if save else None
        probes = [Probe(*own, settings, writer) for own in zip(sources, adapters, strict=True)]
        threads = [threading.Thread(target=p.examine, args=[seconds], daemon=True) for p in probes]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    failed = False
    for probe in probes:
        print(probe.source.name, flush=True)
        for step, verdict, detail, remedy in findings_of(probe, settings):
            failed |= verdict == "failed"
            print(_ROW.format(verdict, step, _printable(detail)).rstrip())
            if remedy:
                print(_ROW.format("", "", f"-> {remedy}"))
    if writer:
        cut = f", and no more: {writer.cut_short}" if writer.cut_short else ""
        print(f"saved {writer.frames:,} frames to {save}{cut}")
    raise typer.Exit(int(failed))


def _printable(text: str) -> str:
    """A venue's words must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
