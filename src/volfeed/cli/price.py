"""`volfeed price`."""

import json
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from volfeed.cli.options import Json, Reading, reads_quotes
from volfeed.cli.valuing import Surfaces, TermSheet, Words, pairs, progress_bar
from volfeed.errors import InputError

Numbers = list[float] | None


@reads_quotes
def price(
    model: Annotated[str | None, typer.Option(help="Such as black-scholes or heston.")] = None,
    kind: Annotated[str, typer.Option(help="call or put.")] = "call",
    spot: Annotated[float | None, typer.Option(help="For black76, the forward.")] = None,
    strike: Annotated[Numbers, typer.Option(help="Repeat it for a structure.")] = None,
    years: Annotated[Numbers, typer.Option(help="To the expiry. Repeat it for a calendar.")] = None,
    rate: Annotated[float, typer.Option(help="Continuous, as a fraction.")] = 0.0,
    dividend_yield: float = 0.0,
    dividend: Annotated[Words, typer.Option(metavar="YEARS=AMOUNT")] = None,
    param: Annotated[
        Words, typer.Option(metavar="NAME=VALUE", help="Also steps, paths, seed.")
    ] = None,
    american: Annotated[bool, typer.Option("--american")] = False,
    payoff: Annotated[str, typer.Option(help="asian, lookback, up-and-out...")] = "vanilla",
    variance_reduction: Annotated[
        str | None, typer.Option(help="none, antithetic, control, importance or stratified.")
    ] = None,
    surface: Surfaces = None,
    structure: Annotated[str | None, typer.Option(metavar="CODE", help="Such as PUT_SPD.")] = None,
    note: TermSheet = None,
    engine: Annotated[str, typer.Option(help="For a note; or finite-differences.")] = "monte-carlo",
    basket: Annotated[
        str | None, typer.Option(help="weighted, best-of or worst-of, of the surfaces.")
    ] = None,
    correlation: Annotated[Numbers, typer.Option(help="For a basket: 1-2, 1-3, 2-3...")] = None,
    weight: Annotated[Numbers, typer.Option(help="For a basket: units of each surface.")] = None,
    as_json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Value an option, a broker's structure, a basket or a note."""
    from volfeed.api import pricing
    from volfeed.cli.load_surface import load_surface

    params: dict[str, Any] = dict(pairs(param, "--param", str))
    dividends, strikes, times = pairs(dividend, "--dividend", float), strike or [], years or []
    if not (model or surface):
        raise InputError("give a --model, or a --surface")
    if not model and (spot or rate or dividend_yield or dividends or payoff != "vanilla"):
        raise InputError("a surface has its own spot and carry, and prices vanillas")
    if len(products := [own for own in (note, structure, basket) if own]) > 1:
        raise InputError("give one of --note, --structure and --basket")
    if american and products:
        raise InputError("--american is for one option, not for a note, a structure or a basket")
    if products and model:
        raise InputError(
            "a note, a structure or a basket is valued on a --surface, with no --model"
        )
    if not model and params.keys() - ({"paths", "seed"} if note or basket else set()):
        raise InputError(
            "without a --model, only a note or a basket takes parameters: paths and seed"
        )
    if (correlation or weight) and not basket:
        raise InputError("--correlation and --weight are for a --basket")
    if not (note or structure or len(strikes) == len(times) == 1):
        raise InputError("give one --strike and one --years")
    if not (note or basket) and len(surface or ()) > 1:
        raise InputError("give at most one --surface, unless for a note or a basket")
    surfaces = [load_surface(place, **reading) for place in surface or ()]
    with progress_bar() as progress:
        if note:
            result = pricing.price_note(note, surfaces, engine=engine, progress=progress, **params)
        elif basket:
            result = pricing.price_basket(
                surfaces, kind, strike=strikes[0], years=times[0], correlations=correlation or (),
                payoff=basket, weights=weight, progress=progress, **params,
            )  # fmt: skip
        elif model:
            result = pricing.price(
                model, kind, strike=strikes[0], years=times[0], spot=spot, rate=rate,
                dividend_yield=dividend_yield, dividends=dividends, params=params,
                american=american, payoff=payoff, variance_reduction=variance_reduction,
                surface=surfaces[0] if surfaces else None, progress=progress,
            )  # fmt: skip
        elif american:
            terms = strikes[0], times[0], kind, "american"
            result = {"price": surfaces[0].price(*terms)} | surfaces[0].greeks(*terms)
        else:
            result = pricing.price_structure(surfaces[0], structure or kind, strikes, times)
    print(json.dumps(result) if as_json else "\n".join(_lines(result)))


def _lines(result: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in result.items():
        if isinstance(value, dict) and value:
            yield indent + name
            yield from _lines(value, indent + "  ")
        elif isinstance(value, float | int) and not name.endswith("_standard_error"):
            error = f" +- {own:.2g}" if (own := result.get(f"{name}_standard_error")) else ""
            yield f"{indent + name:26}{value:.7g}{error}"
