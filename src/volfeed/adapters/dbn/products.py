"""The roots under which each underlying's options are listed."""

from typing import NamedTuple

from volfeed.config.databento import OPRA
from volfeed.market.contracts import WEEKLY_ROOTS


class OptionRoots(NamedTuple):
    always: tuple[str, ...]
    at_times: tuple[str, ...] = ()  # as of a month's fifth Monday


def _weeks(patterns: str) -> tuple[str, ...]:
    return tuple(own.replace("#", str(week)) for own in patterns.split() for week in range(1, 6))


_OPRA = {name: OptionRoots((name, name + more)) for name, more in
         {"SPX": "W", "NDX": "P", "RUT": "W", "VIX": "W"}.items()}  # fmt: skip
_CME = {
    "ES": OptionRoots(("ES",), ("EW", *_weeks("EW# E#A E#B E#C E#D"))),
    "NQ": OptionRoots(("NQ",), ("QNE", *_weeks("QN# Q#A Q#B Q#C Q#D"))),
    "RTY": OptionRoots(("RTO",), ("RTM", *_weeks("R#E R#A R#U R#C R#D"))),
    "CL": OptionRoots(("LO",), _weeks("LO# ML# NL# WL# XL#")),
    # The American ON expires with LNE, and one surface cannot hold both.
    "NG": OptionRoots(("LNE",), _weeks("LN#")),
    "GC": OptionRoots(("OG",), _weeks("OG# G#M G#T G#W G#R")),
}
_FUTURE_OF = {root: name for name, own in _CME.items() for root in (*own.always, *own.at_times)}


def option_roots(dataset: str, name: str) -> OptionRoots:
    if dataset == OPRA:  # whose roots have no dot: BRK.B is BRKB
        return _OPRA.get(name) or OptionRoots((name.replace(".", "").replace("-", ""),))
    return _CME.get(name) or OptionRoots((), (name, f"O{name}"))


def underlying_of(dataset: str, root: str, future: str) -> str:
    """`future` is the root of what an option delivers. Options that are not known to be that
    future's usual ones, such as mid-curves, keep their own root, and so their own surface."""
    if dataset == OPRA:
        return WEEKLY_ROOTS.get(root, root)
    return _FUTURE_OF.get(root) or (future if root == f"O{future}" else root)
