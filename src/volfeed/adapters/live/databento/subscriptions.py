"""What is asked of the gateway for a source's underlyings."""

from typing import NamedTuple

from volfeed.adapters.context import SpecOf
from volfeed.adapters.dbn.products import OptionRoots, option_roots
from volfeed.config.databento import OPRA, DatabentoSource
from volfeed.market.contracts import underlying_name
from volfeed.market.instants import SECOND

MINUTE = 60 * SECOND
SEEDED = 15 * MINUTE  # an option that has been quiet for longer is missing until it moves
_CLOCK_SLACK = 5 * SECOND


class Subscription(NamedTuple):
    schema: str
    symbols: list[str]
    start: int | None  # of its replay; 0 for all that the gateway has


class Parents:
    """The parent symbols, such as SPXW.OPT, of which each brings all that has its root."""

    def __init__(self, source: DatabentoSource, spec_of: SpecOf) -> None:
        self._source, book = source, "cbbo" if source.dataset == OPRA else "bbo"
        self.seeding_schemas = f"{book}-1m", f"{book}-1s"
        self.underlying_of: dict[str, str] = {}  # by root
        self.needed: dict[str, str] = {}  # the parents that always list something, likewise
        self.options: dict[str, str] = {}
        for given in source.underlyings:
            name, own = underlying_name(given), source.roots.get(given)
            roots = OptionRoots((), own) if own else option_roots(source.dataset, given)
            self.options |= {f"{root}.OPT": name for root in (*roots.always, *roots.at_times)}
            self.needed |= {f"{root}.OPT": name for root in roots.always}
            self.underlying_of |= dict.fromkeys((*roots.always, *roots.at_times), name)
            if source.dataset != OPRA and not spec_of(name, source.market_of(name)).per_expiry:
                self.needed[f"{name}.FUT"] = self.underlying_of[name] = name

    def subscriptions(self, now: int) -> list[Subscription]:
        """Quotes have no snapshot. Minutes reach back cheaply, and seconds lead on from them."""
        source, symbols = self._source, [*(self.options | self.needed)]
        minutes, seconds = self.seeding_schemas
        last_minute = (now - _CLOCK_SLACK) // MINUTE * MINUTE
        wanted = [
            Subscription("definition", symbols, 0),
            Subscription(minutes, symbols, last_minute - SEEDED),
            Subscription(seconds, symbols, last_minute),
        ]
        if source.interval == "tick":
            schema = "cmbp-1" if source.dataset == OPRA else "mbp-1"
            wanted.append(Subscription(schema, symbols, None))
        if source.open_interest:
            wanted.append(Subscription("statistics", [*self.options], 0))
        return wanted
