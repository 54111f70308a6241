"""The quotes of files that cover the same hours, as one series of pieces."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from volfeed.market.quotes import Batch, Parsed, joined, select

PIECE_ROWS = 25_000


def in_order_of_time(files: Sequence[Iterable[Parsed]]) -> Iterator[Parsed]:
    """Read on in the file that is furthest behind, and pass on what all have reached."""
    if len(files) == 1:
        yield from files[0]
        return
    reached = {iter(file): 0 for file in files}
    held: list[Batch] = []
    while reached:
        behind = min(reached, key=reached.__getitem__)
        if (part := next(behind, None)) is None:
            del reached[behind]
            part = Parsed([], [])
        elif part.batches:
            reached[behind] = max(int(own.records["time"][-1]) for own in part.batches)
        until, due, waiting = min(reached.values(), default=2**63 - 1), [], []
        for batch in _joined([*held, *part.batches]):
            records = select(batch.records, batch.records["time"].argsort(kind="stable"))
            count = int(records["time"].searchsorted(until, "right"))
            due += [replace(batch, records=records[:count])] * (count > 0)
            waiting += [replace(batch, records=records[count:])] * (count < len(records))
        held = waiting
        yield Parsed(due, part.malformed)


def in_pieces(parts: Iterable[Parsed]) -> Iterator[Parsed]:
    """Small parts are joined. There is always a last piece, even if it is empty."""
    piece, rows = Parsed([], []), 0
    for part in parts:
        piece.batches.extend(part.batches)
        piece.malformed.extend(part.malformed)
        if (rows := rows + part.rows) >= PIECE_ROWS:
            yield Parsed(_joined(piece.batches), piece.malformed)
            piece, rows = Parsed([], []), 0
    yield Parsed(_joined(piece.batches), piece.malformed)


def _joined(batches: list[Batch]) -> list[Batch]:
    alike: dict[tuple[str, tuple[str, ...]], list[Batch]] = {}
    for batch in batches:
        alike.setdefault((batch.underlying, batch.sources), []).append(batch)
    return [replace(own[0], records=joined([b.records for b in own])) for own in alike.values()]
