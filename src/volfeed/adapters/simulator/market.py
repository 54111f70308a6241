"""A simulated market with ticks, spreads, jumps and lagging quotes, and faults planted in it."""

import math
import zlib
from typing import Literal, NamedTuple

import numpy as np

from volfeed.adapters.simulator.listing import PRODUCTS, front_future, listed_options
from volfeed.adapters.simulator.true_prices import Regime, unit_prices
from volfeed.config.sources import SimulatorSource
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import SECOND, YEAR
from volfeed.market.quotes import Batch, Kind, blank_records, joined, select
from volfeed.numerics.arrays import Bools, Floats, Ints, Records

_TRADING_YEAR = 252 * 6.5 * 3600  # seconds
_LAG = 0.2  # seconds by which the options follow the future
_JUMP_EVERY, _JUMP_SIZE = 300.0, 0.001
_VOL_OF_VOL = 0.8
_REQUOTE_EVERY = 2.0  # seconds, on average, for a quote that is still right
_VIOLATION_SECONDS = 8.0
_STRESS = 1.35
_SLIPS = np.array([0.1, 0.5, 2.0, 10.0])


class Planted(NamedTuple):
    """A label for tests to score against. A regime shift has no contract."""

    what: Literal["bad_print", "parity_violation", "regime_shift"]
    time: int
    expiry: int = 0
    strike: float = math.nan
    kind: Kind | None = None


class Step(NamedTuple):
    batch: Batch
    planted: list[Planted]


class SimulatedMarket:
    """One underlying. The same settings and times give the same quotes."""

    def __init__(self, underlying: str, spec: ContractSpec, settings: SimulatorSource, start: int):
        self.underlying, self.now = underlying, start
        self._spec, self._settings, self._start = spec, settings, start
        self._product = PRODUCTS[underlying]
        self._random = np.random.default_rng([settings.seed, zlib.crc32(underlying.encode())])
        self._spot, self._log_vol, self._stressed = self._product.spot, 0.0, False
        self._list()

    def forward(self, expiry: Ints | int) -> Floats:
        drift = self._product.rate - self._product.dividend_yield
        forward: Floats = self._spot * np.exp(drift * (expiry - self.now) / YEAR)
        return forward

    def true_prices(self, strike: Floats, expiry: Ints, is_call: Bools) -> Floats:
        years, forward = (expiry - self.now) / YEAR, self.forward(expiry)
        unit = unit_prices(self._regime(), strike / forward, years, is_call)
        prices: Floats = unit * forward * np.exp(-self._product.rate * years)
        return prices

    def step(self, now: int) -> Step:
        """Move on to `now`, and return the quotes that changed."""
        seconds, self.now = max(now - self.now, 0) / SECOND, now
        if self._options["expiry"][0] <= now + 60 * SECOND:
            self._list()
        planted = self._shift_regime()
        lag = min(_LAG, seconds)
        # A long step shows no lag after a jump: the options would have caught up within it.
        self._move(seconds - lag, seconds if seconds > 1 else 0.0)
        changed = self._requote(seconds)
        planted += self._plant_violation(changed)
        quotes = select(self._options, changed)
        planted += self._plant_bad_prints(quotes, np.flatnonzero(changed))
        self._move(lag, 0.0 if seconds > 1 else seconds)
        records = joined([self._underliers(), quotes])
        records["time"] = now
        return Step(Batch(self.underlying, records, (self._settings.name,)), planted)

    def _list(self) -> None:
        self._options = listed_options(self._product, self._spec, self._spot, self.now)
        self._future = front_future(self._spec, self.now)
        self._due = np.ones(len(self._options), bool)
        self._violated: int | None = None

    def _regime(self) -> Regime:
        calm, level = self._product.regime, math.exp(self._log_vol)
        stress = _STRESS if self._stressed else 1.0
        return Regime(
            calm.short_vol * level * stress,
            calm.long_vol * math.sqrt(level * stress),
            calm.left_tail / stress,
        )

    def _move(self, seconds: float, jump_seconds: float) -> None:
        root = math.sqrt(seconds / _TRADING_YEAR)
        shock, own, jump = self._random.standard_normal(3)
        jumps = self._random.poisson(jump_seconds / _JUMP_EVERY)
        diffusion = self._regime().short_vol * root * shock
        self._spot *= math.exp(diffusion + _JUMP_SIZE * math.sqrt(jumps) * jump)
        self._log_vol *= math.exp(-20 * root**2)
        self._log_vol += _VOL_OF_VOL * root * (0.7 * own - 0.7 * shock)

    def _requote(self, seconds: float) -> Bools:
        """Makers refresh at their leisure, but at once if the true price leaves their quote."""
        options, count = self._options, len(self._options)
        true = self.true_prices(options["strike"], options["expiry"], options["kind"] == Kind.CALL)
        changed: Bools = self._due | (true < options["bid"]) | (true > options["ask"])
        changed |= self._random.random(count) < seconds / _REQUOTE_EVERY
        tick = self._spec.tick(true)
        below, above = (0.3 * tick + 0.005 * true) * self._random.uniform(0.5, 1.5, (2, count))
        bid = (np.floor((true - below) / tick) * tick).round(8)
        options["bid"][changed] = np.where(bid > 0, bid, np.nan)[changed]
        options["ask"][changed] = (np.ceil((true + above) / tick) * tick).round(8)[changed]
        for side in ("bid", "ask"):
            sizes = self._random.integers(5, 200, count) * (options[side] > 0)
            options[f"{side}_size"][changed] = sizes[changed]
        traded = np.floor(options["open_interest"] * options["ask_size"] / 2e5)
        options["volume"] += changed * traded
        self._due[:] = False
        return changed

    def _underliers(self) -> Records:
        records, tick = blank_records(2), self._product.future_tick
        records["kind"], records["strike"] = (Kind.SPOT, Kind.FUTURE), 0.0
        records["last"][0] = round(self._spot, 2)
        bid = math.floor(self.forward(self._future) / tick) * tick
        future = records[1:]
        future["expiry"] = self._future
        future["bid"], future["ask"] = np.round([bid, bid + tick], 8)
        future["bid_size"], future["ask_size"] = self._random.integers(10, 300, 2)
        return records

    def _shift_regime(self) -> list[Planted]:
        period = self._settings.regime_shift_seconds
        stressed = bool(period) and (self.now - self._start) / SECOND // period % 2 == 1
        shifted, self._stressed = stressed != self._stressed, stressed
        return [Planted("regime_shift", self.now)] if shifted else []

    def _plant_violation(self, changed: Bools) -> list[Planted]:
        """For some seconds of each period, bid one call near the money above its worth."""
        period, options = self._settings.parity_violation_seconds, self._options
        phase = (self.now - self._start) / SECOND % period - period / 4 if period else -1.0
        if not 0 <= phase < min(_VIOLATION_SECONDS, period / 2):
            self._violated = None
            return []
        planted = []
        if self._violated is None:
            expiry = int(self._random.choice(np.unique(options["expiry"])[1:4]))
            calls = np.flatnonzero((options["expiry"] == expiry) & (options["kind"] == Kind.CALL))
            self._violated = int(calls[np.argmin(abs(options["strike"][calls] - self._spot))])
            strike = float(options["strike"][self._violated])
            planted.append(Planted("parity_violation", self.now, expiry, strike, Kind.CALL))
        row = options[self._violated : self._violated + 1]
        true = self.true_prices(row["strike"], row["expiry"], np.ones(1, bool))
        tick = self._spec.tick(1.1 * true)
        row["bid"] = ((np.ceil(1.06 * true / tick) + 10) * tick).round(8)
        row["ask"] = (row["bid"] + 2 * tick).round(8)
        changed[self._violated] = True
        return planted

    def _plant_bad_prints(self, quotes: Records, rows: Ints) -> list[Planted]:
        """Slip a few prices for one step. The next step puts them right."""
        bad = self._random.random(len(rows)) < self._settings.bad_print_share
        bad &= (quotes["bid"] > 0) & (rows != self._violated)
        factors = self._random.choice(_SLIPS, int(bad.sum()))
        for side in ("bid", "ask"):
            quotes[side][bad] = (quotes[side][bad] * factors).round(8)
        self._due[rows[bad]] = True
        return [
            Planted("bad_print", self.now, int(q["expiry"]), float(q["strike"]), Kind(q["kind"]))
            for q in quotes[bad]
        ]
