"""`volfeed hedge`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from volfeed.cli.options import Json, Reading, reads_quotes
from volfeed.cli.output import is_among, write_whole
from volfeed.cli.valuing import Surfaces, TermSheet, Words, pairs, progress_bar
from volfeed.errors import InputError


@reads_quotes
def hedge(
    kind: Annotated[str | None, typer.Option(help="call (the default) or put.")] = None,
    strike: float | None = None,
    years: Annotated[float | None, typer.Option(help="To the expiry.")] = None,
    note: TermSheet = None,
    surface: Surfaces = None,
    spot: Annotated[float | None, typer.Option(help="If there is no surface.")] = None,
    rate: Annotated[float, typer.Option(help="Continuous, as a fraction.")] = 0.0,
    dividend_yield: float = 0.0,
    param: Annotated[
        Words,
        typer.Option(metavar="NAME=VALUE", help="Of the market's model. Also paths and seed."),
    ] = None,
    hedge_vol: Annotated[float | None, typer.Option(help="A constant one, for deltas.")] = None,
    hedges: Annotated[int | None, typer.Option(help="How many in all. By default, daily.")] = None,
    cost: Annotated[float, typer.Option(help="Of each trade, as a fraction of its value.")] = 0.0,
    html: Annotated[Path | None, typer.Option(metavar="PATH", help="Also draw it there.")] = None,
    as_json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Simulate selling an option or a note and hedging its delta: the profit and loss."""
    from volfeed.api import hedging
    from volfeed.cli.load_surface import load_surface

    params: dict[str, Any] = dict(pairs(param, "--param", str))
    sampling = {name: params.pop(name) for name in ("paths", "seed") if name in params}
    if html and is_among(html, [*(surface or ()), note]):
        raise InputError(f"{html} is one of the files read: choose another name for the picture")
    surfaces = [load_surface(place, **reading) for place in surface or ()]
    with progress_bar() as progress:
        study = hedging.hedge(
            kind if note else kind or "call", strike=strike, years=years, note=note,
            surfaces=surfaces, spot=spot, rate=rate, dividend_yield=dividend_yield, params=params,
            hedge_vol=hedge_vol, hedges=hedges, cost=cost, progress=progress, **sampling,
        )  # fmt: skip
    if as_json:
        print(json.dumps({"price": study.price, **study.table.to_dict()}))
    else:
        print(f"sold for {study.price:.7g}; the profit, discounted to today:")
        print(study.table.to_string(float_format="{:.4g}".format))
    if html:
        write_whole(html, study.plot().to_html().encode())
