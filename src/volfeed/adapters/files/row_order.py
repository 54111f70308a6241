"""A table's quotes as one picture of the market, or in order of time."""

from dataclasses import replace

import numpy as np

from volfeed.market.book import count_contracts, is_snapshot
from volfeed.market.quotes import Batch, Kind, joined, select

_MOST_LATE = 0.25


def at_one_moment(batch: Batch) -> Batch:
    """At its latest time and with one spot, unless contracts come again and again."""
    records = batch.records
    spots, others = (
        select(records, (records["kind"] == Kind.SPOT) == own) for own in (True, False)
    )
    if not (len(others) and is_snapshot(len(others), count_contracts(others))):
        return in_order(batch)
    whole = joined([select(spots, np.argsort(spots["time"])[-1:]), others])
    whole["time"] = records["time"].max()
    return replace(batch, records=whole)


def in_order(batch: Batch) -> Batch:
    """A few late rows stay late, as in a recording. Many mean that the table is not by time."""
    times = batch.records["time"]
    if np.count_nonzero(times < np.maximum.accumulate(times)) <= _MOST_LATE * len(times):
        return batch
    return replace(batch, records=select(batch.records, np.argsort(times, kind="stable")))
