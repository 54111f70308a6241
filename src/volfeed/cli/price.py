"""`volfeed price`."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from volfeed.cli.options import AsOf, Expiry, Json, Market, Underlying
from volfeed.errors import InputError

Words = list[str] | None
Numbers = list[float] | None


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
        str, typer.Option(help="none, antithetic, control, importance or stratified.")
    ] = "antithetic",
    surface: Annotated[
        Words, typer.Option(help="A .json document, a file of quotes, or a daemon's URL for one.")
    ] = None,
    structure: Annotated[str | None, typer.Option(metavar="CODE", help="Such as PUT_SPD.")] = None,
    note: Annotated[Path | None, typer.Option(help="A step-down ELS's TOML term sheet.")] = None,
    engine: Annotated[str, typer.Option(help="For a note; or finite-differences.")] = "monte-carlo",
    underlying: Underlying = None,
    as_of: AsOf = None,
    expiry: Expiry = None,
    market: Market = None,
    as_json: Json = False,
) -> None:
    """Value an option, a broker's structure or a note, from parameters or on a surface."""
    from volfeed.api import pricing
    from volfeed.cli.load_surface import load_surface

    params: dict[str, Any] = dict(_pairs(param, "--param", str))
    dividends, strikes, times = _pairs(dividend, "--dividend", float), strike or [], years or []
    if not (model or surface):
        raise InputError("give a --model, or a --surface")
    if not model and (spot or rate or dividend_yield or dividends or payoff != "vanilla"):
        raise InputError("a surface has its own spot and carry, and prices vanillas")
    if american and (note or structure):
        raise InputError("--american is for one option, not for a note or a structure")
    if (note or structure) and model:
        raise InputError("a note or a structure is valued on a --surface, with no --model")
    if not model and params.keys() - ({"paths", "seed"} if note else set()):
        raise InputError("without a --model, only a note takes parameters: paths and seed")
    if not note and (len(surface or ()) > 1 or not (structure or len(strikes) == len(times) == 1)):
        raise InputError("give one --strike, one --years, and at most one --surface")
    surfaces = [
        load_surface(place, underlying=underlying, as_of=as_of, expiry=expiry, market=market)
        for place in surface or ()
    ]
    with _bar() as progress:
        if note:
            result = pricing.price_note(note, surfaces, engine=engine, progress=progress, **params)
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


def _pairs(given: Words, flag: str, key: Callable[[str], Any]) -> list[tuple[Any, float]]:
    pairs = []
    for text in given or ():
        name, _, value = text.partition("=")
        try:
            pairs.append((key(name.strip()), float(value)))
        except ValueError:
            raise InputError(f"{flag} needs a number after an '=', not {text!r}") from None
    return pairs


@contextmanager
def _bar() -> Iterator[Callable[[float], None]]:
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


def _lines(result: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in result.items():
        if isinstance(value, dict):
            yield indent + name
            yield from _lines(value, indent + "  ")
        elif isinstance(value, float | int):
            yield f"{indent + name:26}{value:.7g}"
