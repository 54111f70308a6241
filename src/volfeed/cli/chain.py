"""`volfeed chain`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import parse_qs, unquote, urlsplit

import typer

from volfeed.cli.options import Config, Reading, reads_quotes
from volfeed.config.loading import load_settings
from volfeed.config.settings import REDIS_SCHEMES, Settings
from volfeed.errors import InputError
from volfeed.market.contracts import ContractSpec

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = {
    "strike": ".8g", "kind": "", "bid": ".6g", "theo": "", "ask": ".6g", "edge": "", "vol": ".2%",
    "delta": ".3f", "gamma": ".3g", "vega": ".2f", "theta": ".2f", "rejected": "",
}  # fmt: skip


@reads_quotes
def chain(
    source: Annotated[
        str,
        typer.Argument(
            metavar="FILE_OR_URL", help="Quotes; a chain's URL; or a daemon's, with --underlying."
        ),
    ],
    as_csv: Annotated[bool, typer.Option("--csv", help="Print every column, as CSV.")] = False,
    config: Config = None,
    *,
    reading: Reading,
) -> None:
    """Print each option with its value, its edge and its greeks. --expiry shows only that one."""
    from volfeed.publishing.chains import formats

    settings = load_settings(config).in_market(reading["market"])
    expiries = [reading["expiry"]] if reading["expiry"] else []
    if source.partition("://")[0] in ("http", "https", *REDIS_SCHEMES):
        if reading["as_of"]:
            raise InputError("a daemon keeps no past chains: --as-of is for a file")
        table = _from_daemon(source, reading["underlying"], settings)
        expiries += parse_qs(urlsplit(source).query).get("expiry", [])
        spec = settings.spec(table.attrs["underlying"])
    else:
        table, spec = _from_file(source, reading, settings)
    shown = formats.narrowed(table, expiries, spec)
    print(formats.as_csv(shown).decode().rstrip() if as_csv else _text(shown, table.attrs, spec))


def _from_daemon(url: str, underlying: str | None, settings: Settings) -> "pd.DataFrame":
    from volfeed.api.client.client import Client

    address, _, route = url.partition("/v1/")
    name = underlying or unquote(urlsplit(route).path.rstrip("/").partition("/")[2])
    if not name:
        raise InputError("name the chain: give --underlying, or end the URL with /v1/chains/NAME")
    token = os.environ.get("VOLFEED_HTTP__READ_TOKEN")
    with Client(address, token=token, prefix=settings.redis.prefix) as client:
        return client.chain(name)


def _from_file(
    path: str, reading: Reading, settings: Settings
) -> tuple["pd.DataFrame", ContractSpec]:
    from volfeed.adapters.context import Context
    from volfeed.api.calibrator import fit
    from volfeed.api.inputs import read_until, terms_of_frame

    quotes = read_until(path, Context.of_file(settings, **reading))
    result = fit(quotes, [], market=reading["market"], config=settings)
    for topic in sorted(result.assumed.keys() - quotes.attrs.get("assumed", {}).keys()):
        print(f"assumed {topic}: {result.assumed[topic]}", file=sys.stderr)
    if result.status != "live":
        causes = "; ".join(result.skipped.values())
        print(f"volfeed: the chain is {result.status}: {causes}", file=sys.stderr)
    return result.chain, terms_of_frame(quotes, settings)


def _text(table: "pd.DataFrame", about: dict[Any, Any], spec: ContractSpec) -> str:
    price = ".5f" if "coin_delta" in table or spec.ticks[0][1] < 0.01 else ".3f"
    forms = _SHOWN | {"theo": price, "edge": f"+{price}"}
    as_of = about["as_of"].astimezone(spec.zone)
    lines = [f"{about['underlying']} as of {as_of:%Y-%m-%d %H:%M:%S %Z} ({about['status']})"]
    row = "{:>9} {:<4} {:>9} {:>10} {:>9} {:>8} {:>7} {:>6} {:>9} {:>9} {:>10} {}"
    table = table.assign(edge=table["edge"].where(table["edge"] != 0))
    for _, options in table.groupby("expiry"):
        lines += ["", f"expiry {options['expiry'].iloc[0].astimezone(spec.zone):%Y-%m-%d %H:%M}"]
        lines.append(row.format(*forms))
        for values in options[[*forms]].astype(object).where(options.notna(), None).to_numpy():
            cells = zip(values, forms.values(), strict=True)
            lines.append(
                row.format(*("" if v is None else format(v, f) for v, f in cells)).rstrip()
            )
    return "\n".join(lines)
