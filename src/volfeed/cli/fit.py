"""`volfeed fit`."""

import json
import sys
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from volfeed.cli.models import Models, comparison_table, models_from
from volfeed.cli.options import Config, Json, Reading, reads_quotes
from volfeed.cli.output import is_among, write_whole
from volfeed.config.loading import load_settings
from volfeed.daemon.fast_import import without_collection
from volfeed.errors import FitError, InputError
from volfeed.market.alert_rules import CHECKS, UNRELIABLE
from volfeed.market.contracts import ContractSpec

if TYPE_CHECKING:
    import pandas as pd

    from volfeed.api.result import Result

Fit = Callable[["pd.DataFrame"], "Result"]

_ALERTS_SHOWN = 10
_MODEL = "{:<17} {:>8} {:>7} {:>8}  {}"
_ROW = "{:<17} {:>8} {:>11} {:>8} {:>7} {:>6} {:>8} {:>7} {:>9}"


@without_collection()  # the command is mostly imports, and ends soon
@reads_quotes
def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A chain, or a stream of quotes.")],
    as_json: Json = False,
    html: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Also write a report with charts.")
    ] = None,
    models: Models = None,
    previous: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="An earlier chain, whose models are tested on this one."),
    ] = None,
    config: Config = None,
    *,
    reading: Reading,
) -> None:
    """Fit one chain, with no server. Print a table, or the surface document."""
    from volfeed.adapters.context import Context
    from volfeed.api import calibrator
    from volfeed.api.inputs import read_until, terms_of_frame
    from volfeed.api.result import pricing_errors

    names, settings = models_from(models), load_settings(config).in_market(reading["market"])
    fitted = partial(calibrator.fit, models=names, market=reading["market"], config=settings)
    quotes = read_until(file, Context.of_file(settings, **reading))
    result = fitted(quotes)
    spec = terms_of_frame(quotes, settings)
    print(_what_was_read(quotes, spec.timezone), file=sys.stderr)
    compared: dict[str, Any] = {}
    if previous:
        earlier = _fit_previous(previous, result, reading | {"config": settings}, fitted)
        compared = {"pricing_errors": pricing_errors(result, earlier)}
    elif len(result.models) > 1:
        compared = {"pricing_errors": pricing_errors(result, _fit_day_before(quotes, spec, fitted))}
    if html:
        from volfeed.views.report import report

        if is_among(html, [file, previous]):
            raise InputError(f"{html} is the file of quotes: choose another name for the report")
        page = report(result.to_document(), result.quotes, result.chain, result.alerts, spec.zone)
        write_whole(html, page.encode())
    if as_json:
        print(json.dumps(result.to_document() | compared))
        return
    print(_table(result, quotes.attrs.get("assumed", ())))
    if compared:
        print("", *comparison_table(compared["pricing_errors"]), sep="\n")


def _fit_previous(path: Path, result: "Result", reading: Reading, fitted: Fit) -> "Result":
    from volfeed.api.inputs import read_quotes

    if not result.models:
        raise InputError("--previous compares models, and none was fitted: see --models")
    reading = reading | {"underlying": result.surface.underlying, "as_of": None}
    try:
        quotes = read_quotes(path, **reading)
    except InputError as error:
        raise InputError(f"--previous (to which --as-of does not apply): {error}") from None
    if (time := quotes["time"].max()) >= (now := result.surface.as_of):
        raise InputError(
            f"--previous needs an earlier snapshot: {path} is as of {time:%Y-%m-%dT%H:%M:%SZ}, "
            f"and the fit as of {now:%Y-%m-%dT%H:%M:%SZ}"
        )
    try:
        return fitted(quotes)
    except FitError as error:
        raise FitError(f"{path}: {error}") from None


def _fit_day_before(quotes: "pd.DataFrame", spec: ContractSpec, fitted: Fit) -> "Result | None":
    """The book at the end of the last day but one on which options were quoted, if any."""
    days = quotes["time"].dt.tz_convert(spec.timezone).dt.date
    quoted = sorted(days[quotes["kind"].isin(["call", "put"])].unique())
    try:
        return fitted(quotes[days <= quoted[-2]]) if len(quoted) > 1 else None
    except FitError as error:
        print(f"the models of {quoted[-2]} are not compared: {error}", file=sys.stderr)
        return None


def _what_was_read(quotes: "pd.DataFrame", timezone: str) -> str:
    options = quotes[quotes["kind"].isin(["call", "put"])]
    sided = int((options["bid"].notna() & options["ask"].notna()).sum())
    told = f"read {len(options):,} option quotes, {sided:,} of them two-sided"
    if faults := len(quotes.attrs.get("malformed", ())):
        told += f"; {faults:,} rows were malformed"
    if 0 < sided < len(options) / 10:
        told += "; almost nothing in this file is quoted"
    if (days := quotes["time"].dt.tz_convert(timezone).dt.date.nunique()) > 1:
        told += f"; of its {days} days the last is fitted (--as-of picks another)"
    return told


def _table(result: "Result", told: Collection[str]) -> str:
    from volfeed.api.result import count_rejected

    document = result.to_document()
    headings = "days", "forward", "discount", "atm vol", "quotes", "rejected", "inside", "error bar"
    lines = [
        f"{document['underlying']} as of {document['as_of']} ({document['status']})",
        _ROW.format("expiry (UTC)", *headings),
    ]
    for expiry in document["expiries"]:
        quality = expiry["quality"]
        lines.append(
            _ROW.format(
                expiry["expiry"][:16].replace("T", " "),
                f"{expiry['years'] * 365:.2f}",
                f"{expiry['forward']:,.{2 if expiry['forward'] >= 10 else 4}f}",
                f"{expiry['discount']:.5f}",
                f"{expiry['atm_vol']:.2%}",
                quality["quotes"],
                quality["rejected"],
                "-" if quality["inside"] is None else f"{quality['inside']:.1%}",
                f"{quality['vol_error_bar']:.2%}",
            )
        )
    lines += [_MODEL.format("model", "error", "inside", "time", "parameters")] * bool(result.models)
    for name, model in result.models.items():
        params = ", ".join(f"{key} {value:.4g}" for key, value in model.params.items())
        if model.expiries:
            flawed = sum(bool(own["arbitrage"]) for own in model.expiries)
            params += f" near 30 days; {flawed} of {len(model.expiries)} slices have arbitrage"
        inside = "-" if model.inside is None else f"{model.inside:.1%}"
        spent = "-" if model.seconds is None else f"{1000 * model.seconds:.0f} ms"
        lines.append(_MODEL.format(name, f"{model.error:.2%}", inside, spent, params))
    for event in document["events"]:
        when = " to ".join(
            own[:16].replace("T", " ") for own in event["between"] or [event["time"]]
        )
        move = "unknown" if event["implied_move"] is None else f"{event['implied_move']:.1%}"
        lines.append(f"event ({event['name'] or 'found'}): {when}, implied move {move}")
    carry = document["carry"]
    if carry["dividends_implied"]:
        paid = ", ".join(f"{size:.3g} in {365 * at:.0f} days" for at, size in carry["dividends"])
        lines.append(f"implied dividends: {paid or 'none'}")
    if carry["borrow"] is not None:
        lines.append(f"borrow cost: {carry['borrow']:.2%} a year")
    lines += [f"assumed {what}: {how}" for what, how in result.assumed.items() if what not in told]
    if counts := count_rejected(result):
        lines.append("rejected: " + ", ".join(f"{n:,} {reason}" for reason, n in counts.items()))
    for what, why in result.skipped.items():
        verb = "degraded by" if what in CHECKS else "marked" if UNRELIABLE in why else "left out"
        lines.append(f"{verb} {what}: {why}")
    lines += [f"alert: {alert['message']}" for alert in result.alerts[:_ALERTS_SHOWN]]
    if len(result.alerts) > _ALERTS_SHOWN:
        lines.append(f"and {len(result.alerts) - _ALERTS_SHOWN} more alerts")
    return "\n".join(lines)
