"""Options that are still listed on the scale from before a split, beside the new ones."""

import math

import numpy as np

from volfeed.market.rejection_reasons import FIRST_SUSPECT, Reason
from volfeed.numerics.arrays import Bools, Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel

_LEAST_RATIO = 1.4  # three for two is the smallest usual split
_NEAR, _BALANCE = 0.15, 0.15  # C - P over the strike, and the cheaper of the two over the dearer
_ALIKE = 0.1  # in the logarithm: forwards, or strikes, so close belong to one level
# A level needs so many options at the money, and this share of all pairs that are struck near it.
# Bad prints also imply other levels, but there the sound pairs around them imply the true one.
_LEAST_OPTIONS, _LEAST_SHARE = 4, 0.2
_OUTNUMBERED = 3  # times: splits are commoner than reverse splits, so the lower level is favoured
_NONE = np.zeros(0, np.int64)


def unsplit(rows: Records, level: float, shows_sides: Bools) -> Ints:
    """The rows of a book that belong to another level than the underlying's.

    That shows where one expiry has pairs at the money at two levels. The true one is that nearer
    the underlying's `level`; if that is NaN, the lower, unless the higher has far more pairs.
    """
    if not len(_pairs(rows, shows_sides, np.zeros((0, 2)))):
        return _NONE
    forwards = np.zeros((len(rows), 2))
    low, high = np.median(_pairs(rows, shows_sides, forwards), axis=0)
    strikes, paired = rows["strike"], forwards[:, 0] > 0
    if not all(_is_level(own, strikes[paired], forwards[paired]) for own in (low, high)):
        return _NONE
    middle = math.sqrt(low * high)
    above = (forwards[:, 0] > middle).sum()
    is_high = above > _OUTNUMBERED * (paired.sum() - above) if math.isnan(level) else level > middle
    side = -1 if is_high else 1  # on which the other level lies
    foreign = side * (forwards[:, 0] - middle) > 0
    if not len(own := strikes[paired & ~foreign]):
        return _NONE
    # An option with no partner goes by its strike.
    beyond = (side * strikes > (side * own).max()) & (side * (strikes - middle) > 0)
    reasons = rows["reason"]
    valid = (reasons == 0) | (reasons == Reason.ADJUSTED) | (reasons >= FIRST_SUSPECT)
    return np.flatnonzero(np.where(paired, foreign, beyond) & valid & (rows["kind"] <= 1))


def _is_level(level: float, strikes: Floats, forwards: Floats) -> bool:
    agreeing, near = (abs(np.log(own / level)) < _ALIKE for own in (forwards[:, 0], strikes))
    at_the_money = (agreeing & (forwards[:, 1] > 0)).sum()
    return bool(at_the_money >= max(_LEAST_OPTIONS, _LEAST_SHARE * near.sum()))


@kernel
def _pairs(rows: Records, shows_sides: Bools, forwards: Floats) -> Floats:
    """The lowest and the highest forward that pairs at the money imply, in each expiry where they
    are far apart. Any `forwards` get each paired row's own, and 1 if it is at the money."""
    ends, count, start = np.empty((len(rows), 2)), 0, 0
    while start < len(rows):
        put = stop = start
        while stop < len(rows) and rows[stop]["expiry"] == rows[start]["expiry"]:
            put, stop = put + (rows[stop]["kind"] == 0), stop + 1
        low, high = math.inf, 0.0
        for call in range(start, put):
            strike = rows[call]["strike"]
            while put < stop and rows[put]["kind"] == 1 and rows[put]["strike"] < strike:
                put += 1
            if put == stop or rows[put]["strike"] != strike:
                continue
            sided = shows_sides[rows[call]["source"]]
            c, p = _price(rows[call], sided), _price(rows[put], sided)
            if c > 0 and p > 0 and strike + c - p > 0:
                near = abs(c - p) < _NEAR * strike and min(c, p) > _BALANCE * max(c, p)
                if len(forwards):
                    forwards[call, 0] = forwards[put, 0] = strike + c - p
                    forwards[call, 1] = forwards[put, 1] = near
                if near:
                    low, high = min(low, strike + c - p), max(high, strike + c - p)
        ends[count, 0], ends[count, 1] = low, high
        count, start = count + (high > _LEAST_RATIO * low), stop
    return ends[:count]


@inlined
def _price(row: Record, shows_sides: bool) -> float:
    """0 for none, as for a stub."""
    reason = row["reason"]
    if row["coin"] or (0 < reason < FIRST_SUSPECT and reason != Reason.ADJUSTED):
        return 0.0
    if not shows_sides:
        return float(row["last"])
    bid, ask = row["bid"] if row["bid"] > 0 else 0.0, row["ask"]
    return 0.0 if ask > 2 * bid and ask - bid > 0.005 * row["strike"] else float(bid + ask) / 2
