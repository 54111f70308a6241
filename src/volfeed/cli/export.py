"""`volfeed export`."""

import io
from pathlib import Path
from typing import Annotated

import typer

from volfeed.cli.options import Reading, reads_quotes
from volfeed.cli.output import write_whole
from volfeed.errors import InputError


@reads_quotes
def export(
    surface: Annotated[str, typer.Argument(help="A .json document, a file of quotes, or a URL.")],
    out: Annotated[Path, typer.Argument(help="A .csv, .parquet or .xlsx file.")],
    *,
    reading: Reading,
) -> None:
    """Write a grid of implied and local volatilities."""
    from volfeed.api.export import to_grid
    from volfeed.cli.load_surface import load_surface

    writer = {".csv": "to_csv", ".parquet": "to_parquet", ".xlsx": "to_excel"}.get(
        out.suffix.lower()
    )
    if writer is None:
        raise InputError(f"{out}: the name must end in .csv, .parquet or .xlsx")
    grid = to_grid(load_surface(surface, **reading))
    content = io.BytesIO()  # the writers' own handling of a full disk is noisy
    getattr(grid, writer)(content, index=False)
    write_whole(out, content.getvalue())
