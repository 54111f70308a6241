"""How quotes find their rows in the book, and are written there."""

from typing import NamedTuple

import numpy as np

from volfeed.market.instants import SECOND
from volfeed.market.quotes import copied, opaque
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Records
from volfeed.numerics.jit import kernel

# These say nothing about the contract's present price, so they leave the earlier quote standing.
IGNORED = (Reason.OUT_OF_ORDER, Reason.AHEAD_OF_CLOCK, Reason.OVER_LIMIT)
UNKNOWN, PASSED_OVER = -1, -2  # in place of a row


class Image(NamedTuple):
    """The rows as they once were: those written since an earlier image, or else all of them."""

    earlier: "Image | None"
    places: Ints | slice
    records: Records
    cost: int  # of the changes since the last whole one, in rows

    def rows(self) -> Records:
        changes, image = [], self
        while image.earlier:
            changes.append(image)
            image = image.earlier
        rows = copied(image.records)
        for change in reversed(changes):
            opaque(rows)[change.places] = opaque(change.records)
        return rows


def keys_of(records: Records) -> Records:
    """One sortable number a contract and source: numpy orders complex numbers by real part first.

    The source and the premium's unit replace the strike's last eight bits, which hold only
    rounding noise.
    """
    keys = np.empty(len(records), complex)
    _fill_keys(records, keys.view(np.float64), keys.view(np.int64))
    return keys


@kernel
def _fill_keys(records: Records, numbers: Floats, bits: Ints) -> None:
    for i in range(len(records)):
        record = records[i]
        numbers[2 * i] = record["expiry"] // SECOND * 4 + record["kind"]
        numbers[2 * i + 1] = record["strike"] + 1.0
        bits[2 * i + 1] = (bits[2 * i + 1] + 128) & ~255 | (2 * record["source"] + record["coin"])


@kernel
def adopt_sources(records: Records, numbers: Ints, newest: Ints) -> None:
    """Give each quote the book's number for its source, and find each source's `newest` time."""
    for record in records:
        number, reason = numbers[record["source"]], record["reason"]
        record["source"] = max(number, 0)
        if number < 0:
            record["reason"] = Reason.OVER_LIMIT
        elif reason not in IGNORED:
            newest[number] = max(newest[number], record["time"])


@kernel
def locate(book: Records, keys: Records, records: Records) -> tuple[Ints, int]:
    """Each quote's row, and how many have none yet."""
    places, following, unknown = np.empty(len(keys), np.int64), np.zeros(4, np.int64), 0
    for i in range(len(keys)):
        key = keys[i]
        if records[i]["reason"] in IGNORED:
            places[i] = PASSED_OVER
            continue
        kind = records[i]["kind"] & 3
        place = following[kind]  # a whole chain brings its calls in order, and its puts
        if place >= len(book) or book[place] != key:
            place, size = 0, len(book)
            while size > 1:
                other = book[place + size // 2]
                below = (other.real < key.real) | (other.real == key.real) & (
                    other.imag <= key.imag
                )
                place, size = place + below * (size // 2), size - size // 2
        following[kind] = place + 1
        known = place < len(book) and book[place] == key
        places[i], unknown = place if known else UNKNOWN, unknown + 1 - known
    return places, unknown


@kernel
def write(
    rows: Records, records: Records, places: Ints, heard_at: Ints, shows_sides: Bools
) -> tuple[Codes, Ints, bool, bool]:
    """In order of arrival. Return each quote's reason, the rows written, whether a future or a spot
    was among them, and whether a bid or an ask of a source that is not yet known to show them."""
    reasons, written = np.empty(len(records), np.uint8), np.empty(len(records), np.int64)
    count, underliers, news = 0, False, False
    for i in range(len(records)):
        record, place = records[i], places[i]
        if place == UNKNOWN:
            record["reason"] = Reason.OVER_LIMIT
        elif place >= 0 and record["time"] < rows[place]["time"]:
            record["reason"] = Reason.OUT_OF_ORDER
        elif place >= 0:
            rows[place], written[count], source = record, place, record["source"]
            count, underliers = count + 1, underliers or record["kind"] > 1
            heard_at[source] = max(heard_at[source], record["time"])
            sided = record["bid"] == record["bid"] or record["ask"] == record["ask"]
            news |= sided and record["kind"] <= 1 and not shows_sides[source]
        reasons[i] = record["reason"]
    return reasons, written[:count], underliers, news


@kernel
def stamp(rows: Records, places: Ints, times: Ints, levels: Floats, polled: Bools) -> None:
    """Note the level at which each new quote was made, unless it names one itself."""
    passed = len(times)
    for place in places:
        row = rows[place]
        row["tied"] |= polled[row["source"]]
        while passed and times[passed - 1] > row["time"]:
            passed -= 1
        while passed < len(times) and times[passed] <= row["time"]:
            passed += 1
        if passed and not row["reference"] > 0:
            row["reference"] = levels[passed - 1]


@kernel
def newest_options(rows: Records, expiries: int) -> Ints:
    """The time of each expiry's newest option quote, or 0."""
    times, j = np.zeros(expiries, np.int64), 0
    for i in range(len(rows)):
        j += i > 0 and rows[i]["expiry"] != rows[i - 1]["expiry"]
        times[j] = max(times[j], rows[i]["time"] * (rows[i]["kind"] <= 1))
    return times


@kernel
def count_prices(rows: Records, sources: int, enough: int) -> Ints:
    """Of each source: the options that have a bid or an ask, and those with only a last price.

    It stops once all have `enough` of the first.
    """
    counts = np.zeros((2, sources), np.int64)
    for row in rows:
        if min(counts[0]) >= enough:
            break
        sided = row["bid"] == row["bid"] or row["ask"] == row["ask"]
        counts[1 - sided, row["source"]] += row["kind"] <= 1 and (sided or row["last"] > 0)
    return counts
