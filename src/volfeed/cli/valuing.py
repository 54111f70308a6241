"""What `price` and `hedge` share: flags, their reading, and the bar of a simulation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from volfeed.errors import InputError

Words = list[str] | None
Surfaces = Annotated[
    Words, typer.Option(help="A .json document, a file of quotes, or a daemon's URL for one.")
]
TermSheet = Annotated[Path | None, typer.Option(help="A step-down ELS's TOML term sheet.")]


def pairs(given: Words, flag: str, key: Callable[[str], Any]) -> list[tuple[Any, float]]:
    found = []
    for text in given or ():
        name, _, value = text.partition("=")
        try:
            found.append((key(name.strip()), float(value)))
        except ValueError:
            raise InputError(f"{flag} needs a number after an '=', not {text!r}") from None
    return found


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None]]:
    """It appears only once a simulation reports."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True))
    task = bar.add_task("simulating", total=1.0)

    def show(share: float) -> None:
        bar.start()
        bar.update(task, completed=share)

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
