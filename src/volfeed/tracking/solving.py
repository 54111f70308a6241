"""What the tracker hands to a solve, and what it takes back."""

import math

import numpy as np

from volfeed.fitting.carry.premium_table import premium_at
from volfeed.fitting.smile.outliers import outlier_reasons
from volfeed.fitting.smile.quote_bands import BAND
from volfeed.fitting.smile.wings import RICH
from volfeed.market.chain import CHAIN, set_prices
from volfeed.market.rejection_reasons import Reason
from volfeed.numerics.arrays import Bools, Codes, Floats, Ints, Record, Records
from volfeed.numerics.jit import inlined, kernel
from volfeed.pricing.components import atm_sd, sensitivities
from volfeed.tracking.correction import price_when_made
from volfeed.tracking.state import COUNTED, INSIDE, USABLE, bias_of, doubt_of, may_hold, prices_of

_PROBES = np.array([-3.5, -2.5, -1.6, -0.8, 0.0, 0.7, 1.4, 2.2])  # standard deviations
_VAGUE = 0.2  # of the volatility: a last surface that is less sure than this is forgotten


@kernel
def chain_of(
    tracks: Records, j: int, components: Floats, marks: Records, flags: Codes, response: float,
    keeping_up: bool,
) -> Records:  # fmt: skip
    """Each quote is either still true or not yet refreshed. So its range takes in both the quote
    as it stands, and the quote moved with the surface since it was made; unless the feed is
    `keeping_up`, and the quote may hold."""
    track = tracks[j]
    places, count = np.empty(track["stop"] - track["start"] + 1, np.int64), 0
    for i in range(track["start"], track["stop"]):
        places[count] = i
        count += flags[i] & USABLE
    chain, priced = np.zeros(count, CHAIN), track["last"] > track["first"]
    values, prices = prices_of(track, components, marks, places[: count * priced])
    log_forward, discount = math.log(track["forward"]), math.exp(-track["rate"] * track["years"])
    for n in range(count):
        quote, mark = chain[n], marks[places[n]]
        bid, ask = mark["bid"], mark["ask"]
        quote["place"], quote["time"], quote["strike"] = places[n], mark["time"], mark["strike"]
        quote["log_strike"], quote["is_call"] = mark["log_strike"], mark["is_call"]
        quote["firm"], quote["coin"] = mark["firm"], mark["coin"]
        quote["american"] = mark["american"]
        set_prices(quote, bid, ask)
        if not priced:
            continue
        price, log_x = prices[n], mark["log_strike"] - log_forward
        scale, unit = (1.0, 1.0) if mark["coin"] else (discount, discount * track["forward"])
        if mark["american"] and not mark["coin"]:
            quote["premium"] = unit * premium_at(track["premiums"], log_x, mark["is_call"])
        if not (track["known"] and mark["then"] == mark["then"]):
            mark["then"] = price
            if mark["lag"]:
                mark["then"] = scale * price_when_made(track, components, mark, response)
            mark["level"], mark["stretch"] = log_forward - mark["lag"], track["stretch"]
            mark["shock"] = track["shock"]
        move, doubt = price - mark["then"], unit * doubt_of(track, mark, log_forward, values[n])
        if keeping_up and track["known"] and may_hold(mark, price):
            move = doubt = 0.0
        quote["bid"], quote["ask"] = bid + min(move - doubt, 0.0), ask + max(move + doubt, 0.0)
        quote["mid"], quote["doubt"] = quote["mid"] + move, doubt / 3
        quote["expected"] = price
        if track["known"]:
            # Within so wide a range a bad quote could not be caught, and its mid would pull.
            widened, miss = abs(move) + 2 * doubt, abs(quote["mid"] - price)
            if widened > ask - bid and miss > ask - bid + doubt + mark["tolerance"]:
                quote["mid"] = math.nan
    return chain


@kernel
def rich(tracks: Records, marks: Records, flags: Codes, filling: bool) -> Ints:
    """List the expiries that have enough quotes to do without their last surface.

    With `filling`, list only those that are due and have quotes that no solution has seen.
    """
    expiries, count = np.empty(len(tracks), np.int64), 0
    for track in tracks:
        wanted = not filling
        for i in range(track["start"], track["stop"] if filling and track["due"] else 0):
            wanted |= flags[i] & USABLE > 0 and not marks[i]["met"]
        two_sided = 0
        for i in range(track["start"], track["stop"] if wanted else 0):
            mark = marks[i]
            outside = mark["is_call"] == (mark["strike"] >= track["forward"])
            two_sided += flags[i] & USABLE > 0 and outside and mark["ask"] >= mark["bid"]
        expiries[count] = track["expiry"]
        count += two_sided >= RICH
    return expiries[:count]


@kernel
def memory_of(tracks: Records, j: int, components: Floats, bands: Records) -> Records:
    """The last surface as soft bands, which are wider by as much as the mids disagree with it."""
    track = tracks[j]
    excess, information = 0.0, 1e-300
    for band in bands:
        if band["fitted"] and band["pull"] and not (band["spiked"] or band["arbitrage"]):
            excess += band["pull"] * (((band["mid"] - band["expected"]) / band["half"]) ** 2 - 0.3)
            information += _information(band, band["expected"], track["sd"])
    error = math.sqrt(track["sd_variance"] + max(excess, 0.0) / information)
    memory = np.zeros(len(_PROBES) if error < _VAGUE else 0, BAND)
    law = components[track["first"] : track["last"]]
    for p in range(len(memory)):
        band = memory[p]
        band["log_x"] = _PROBES[p] * track["sd"]
        band["x"] = math.exp(band["log_x"])
        band["mid"], _, vega, _ = sensitivities(law, band["x"], band["log_x"])
        size = (vega + 0.004 * track["sd"]) * (1 + _PROBES[p] ** 2 / 4)
        band["half"], band["pull"], band["fitted"] = error * size * len(_PROBES) ** 0.5, 1.0, True
    return memory


@kernel
def adopt(
    tracks: Records, j: int, marks: Records, flags: Codes, verdicts: Codes, misses: Floats,
    chain: Records, bands: Records, law: Floats, values: Floats, far: Bools, interpolated: bool,
    moneyness: tuple[float, float], forward: float, discount: float, error: float, review_at: int,
) -> None:  # fmt: skip
    """Take in a solution, with the carry at which it was fitted."""
    track, reasons = tracks[j], outlier_reasons(bands, values, far, interpolated)
    track["forward"], track["rate"] = forward, -math.log(discount) / track["years"]
    track["forward_variance"], track["review_at"], track["due"] = error * error, review_at, False
    sd, log_forward, information = atm_sd(law), math.log(forward), 0.0
    priced, sharpest = track["last"] > track["first"], 1.0
    for i in range(track["start"], track["stop"]):
        verdicts[i], misses[i] = 0, 0.0
    for n in range(len(chain)):
        quote, band, i = chain[n], bands[n], chain[n]["place"]
        mark, unit = marks[i], band["unit"]
        price = (values[n] + band["base"]) / unit
        mark["then"] = price + (mark["then"] - quote["expected"] if priced else 0.0)
        mark["settled"], mark["met"] = mark["then"], True
        if not track["known"]:
            mark["level"], mark["stretch"] = log_forward - mark["lag"], track["stretch"]
            mark["shock"] = track["shock"]
        outside = max(band["low"] - values[n], values[n] - band["high"], 0.0)
        mark["outside"], mark["fitted"] = outside / unit, band["fitted"]
        mark["half"], mark["tolerance"] = band["half"] / unit, band["tolerance"] / unit
        counted = band["fitted"] and band["high"] - band["low"] < math.inf
        flags[i] = USABLE | INSIDE * (outside <= 1e-12) | COUNTED * counted
        in_range = moneyness[0] <= band["x"] <= moneyness[1]
        verdicts[i] = reasons[n] if in_range else Reason.OUT_OF_RANGE.value
        if band["fitted"] and band["pull"] and not verdicts[i]:
            misses[i] = min(max(band["pull"] * (band["mid"] - values[n]) / band["half"], -3.0), 3.0)
            own = _information(band, values[n], sd)
            information, sharpest = information + own, max(sharpest, own)
    track["grain"], track["solved_years"] = min(sharpest**-0.5, 0.01), track["years"]
    track["bias"] = max(bias_of(misses[track["start"] : track["stop"]])[0], 0.0)
    variance = 1 / (information + 1 / _VAGUE**2)
    change = math.log(sd / track["sd"])
    if track["known"] and change**2 < 9 * track["sd_variance"]:
        variance = min(variance, track["sd_variance"] + change**2)
    track["sd"], track["solved_sd"], track["sd_variance"] = sd, sd, variance
    for way in range(2):
        track["owed"][way] = track["strain"][way] = track["steepness"][way] = 0.0
    track["slid"], track["heard"], track["version"] = 0.0, 0, track["version"] + 1
    track["known"], track["interpolated"], track["unchecked"] = True, interpolated, True


@inlined
def _information(band: Record, value: float, sd: float) -> float:
    """On the logarithm of the volatility, with a rough vega."""
    vega = value * (1 + 0.5 * abs(band["log_x"]) / sd)
    return float(band["pull"] * (vega / band["half"]) ** 2)
