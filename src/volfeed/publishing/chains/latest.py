"""The chain of an underlying's latest surface, from what is in Redis."""

import json
from typing import Any, NamedTuple

import pandas as pd

from volfeed.publishing.chains.service import ChainFailedError
from volfeed.store.book_snapshot import read_unpriced_book
from volfeed.store.published import Published
from volfeed.surface.document import from_document
from volfeed.surface.surface import VolSurface
from volfeed.valuation.option_chain import chain_of


class LatestChain(NamedTuple):
    table: pd.DataFrame
    surface: VolSurface
    market: str
    header: dict[str, Any]  # the underlying, and the surface's sequence, time and status
    seen: int  # the published sequence when it was asked for; 0 if no calibrator answered


def latest_chain(
    published: Published, underlying: str, last: LatestChain | None = None
) -> LatestChain | None:
    """The `last` one does if nothing has been published since. None if there is no surface.

    It is stale if the feed is, or if the calibrator is too busy or too dead to give its book.
    """
    if not (summary := published.summary(underlying)):
        return None
    if not (last and last.seen == summary["sequence"]):
        book = read_unpriced_book(published.store, underlying, summary["sequence"])
        if not (book and book.document):
            raise ChainFailedError(f"no calibrator has answered with the book of {underlying}")
        document = json.loads(book.document)
        surface = from_document(document).surface
        header = {name: document[name] for name in ("underlying", "sequence", "as_of")}
        table, seen = chain_of(surface, book.quotes.records), summary["sequence"] * book.current
        last = LatestChain(table, surface, document.get("market") or "", header, seen)
    stale = summary["status"] == "stale" or not last.seen
    return last._replace(header=last.header | {"status": "stale" if stale else last.surface.status})
