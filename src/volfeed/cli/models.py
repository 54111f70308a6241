"""The flag that chooses models, and the table that compares them."""

from collections.abc import Mapping
from typing import Annotated, Any, get_args

import typer

from volfeed.config.calibration import ModelName, checked_models

Models = Annotated[str | None, typer.Option(help="Names with commas between, or all, or none.")]

_ROW = "{:<9} {:<16}" + " {:>12}" * 6 + " {:>8}"
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))


def models_from(given: str | None) -> tuple[str, ...] | None:
    """None leaves the choice to the settings."""
    if given is None:
        return None
    groups = {"all": get_args(ModelName), "none": ()}
    return checked_models(groups.get(given, [name.strip() for name in given.split(",")]))


def comparison_table(errors: Mapping[str, Any]) -> list[str]:
    """The lines for a document of `PricingErrors`."""
    from volfeed.parametric.pricing_errors import ALL, MATURITIES, MONEYNESS

    samples = [
        {(row["model"], row["days"], row["moneyness"]): row for row in rows}
        for rows in (errors["in_sample"], errors["next_snapshot"])
        if rows
    ]
    if not errors["in_sample"]:
        return ["pricing error: no expiry was fitted by every model"]

    def cell(key: tuple[str, str, str], measure: str, form: str, scale: int = 100) -> str:
        each = (format(scale * own[key][measure], form) if key in own else "-" for own in samples)
        return "/".join(each) if any(key in own for own in samples) else "-"

    lines = [
        f"pricing error, {_what_is_compared(errors)}",
        "in vol points (root mean square), by ln(K/F) in standard deviations; "
        "and in % of the price (mean absolute)",
        _ROW.format("days", "model", *MONEYNESS, "price %"),
    ]
    names = list(dict.fromkeys(name for sample in samples for name, _, _ in sample))
    quoted = [days for days in MATURITIES if any((names[0], days, ALL) in own for own in samples)]
    for days in quoted if len(quoted) > 2 else quoted[:1]:  # a lone band is its own total
        counts = (cell((names[0], days, place), "quotes", "d", 1) for place in MONEYNESS)
        lines.append(_ROW.format(days, "(quotes)", *counts, "").rstrip())
        for name in names:
            vols = (cell((name, days, place), "vol_error", ".2f") for place in MONEYNESS)
            lines.append(
                _ROW.format("", name, *vols, cell((name, days, ALL), "price_error", ".0f"))
            )
    return lines


def _what_is_compared(errors: Mapping[str, Any]) -> str:
    if (seconds := errors["seconds_apart"]) is None:
        return "in sample (there is one snapshot)"
    unit, size = next((own for own in _UNITS if seconds >= 1.5 * own[1]), ("seconds", 1))
    spacing = f"{errors['snapshots']:,} snapshots, {seconds / size:.3g} {unit} apart"
    if not errors["next_snapshot"]:
        return f"in sample ({spacing}, with no fitted expiry in common)"
    return f"in sample/on the next snapshot ({spacing})"
