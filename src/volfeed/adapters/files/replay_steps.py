"""Recorded quotes cut into steps of event time, as a replay feeds them."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from volfeed.market.instants import DAY
from volfeed.market.quotes import Batch, Parsed


class Piece(NamedTuple):
    """Quotes of one step, or else the rows of a file that could not be read."""

    time: int  # when the step begins
    origin: str
    parsed: Parsed
    more: bool = False  # further quotes of this underlying belong to the same step


def in_steps(files: Sequence[tuple[str, Iterable[Parsed]]], step: int) -> Iterator[Piece]:
    """Merge named files by time. Each file's own order is kept, so a late row stays late."""
    merged = heapq.merge(*(_cut(*file, step) for file in files), key=lambda piece: piece.time)
    held: dict[str, Piece] = {}
    time = 0
    for piece in merged:
        if not piece.parsed.batches:
            yield piece
            continue
        if piece.time != time:
            yield from held.values()
            held, time = {}, piece.time
        underlying = piece.parsed.batches[0].underlying
        if underlying in held:
            yield held[underlying]._replace(more=True)
        held[underlying] = piece
    yield from held.values()


def _cut(origin: str, file: Iterable[Parsed], step: int) -> Iterator[Piece]:
    reached: dict[str, int] = {}
    for batches, malformed in file:
        pieces = []
        for batch in batches:
            for time, part in _by_step(batch, step, reached.get(batch.underlying, 0)):
                reached[batch.underlying] = time
                pieces.append(Piece(time, origin, Parsed([part], [])))
        yield from sorted(pieces, key=lambda piece: piece.time)
        if malformed:
            yield Piece(0, origin, Parsed([], malformed))


def _by_step(batch: Batch, step: int, floor: int) -> Iterator[tuple[int, Batch]]:
    starts, count = np.maximum(batch.times // step * step, floor), len(batch.records)
    # A lone row with a wild date must not draw all that follow into its step.
    starts[:-1][starts[:-1] > starts[1:] + 30 * DAY] = floor or starts.min()
    of_records, of_structures = map(np.maximum.accumulate, (starts[:count], starts[count:]))
    times = np.union1d(of_records, of_structures)
    bounds = [*np.searchsorted(of_records, times).tolist(), count]
    for time, (start, stop) in zip(times.tolist(), pairwise(bounds), strict=True):
        structures = tuple(compress(batch.structures, of_structures == time))
        yield time, replace(batch, records=batch.records[start:stop], structures=structures)
