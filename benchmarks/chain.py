"""The chain: its speed beside the first release and QuantLib, and how right its numbers are.

python -m benchmarks.chain [speed|american|greeks|hedging]...
"""

import subprocess
import time

import numpy as np
import pandas as pd
import QuantLib as ql

import volfeed
from benchmarks.parts import run_parts
from benchmarks.release import FIRST_RELEASE, installed
from tests.support import measures, real_data
from tests.support.fine_grid import fine_price
from tests.support.tracking import results_of
from volfeed.surface.surface import exercise_of

TURNS = 15

_LOOP = """
import sys, time, volfeed
result = volfeed.fit(sys.argv[1], [])
surface, quotes = result.surface, result.quotes
options = quotes[quotes.expiry > surface.as_of].groupby(["expiry", "kind"]).strike
groups = [(own.to_numpy(), expiry.to_pydatetime(), kind) for (expiry, kind), own in options]
for _ in sys.stdin:
    start = time.process_time()
    for terms in groups:
        surface.price(*terms), surface.greeks(*terms)
    print(time.process_time() - start, flush=True)
"""


def chain_seconds(quotes):
    """Of a new result, so that nothing is kept from an earlier chain."""
    result, start = volfeed.fit(quotes, []), time.process_time()
    assert len(result.chain)
    return time.process_time() - start


def speed():
    quotes, times = real_data.chain("SPX"), []
    command = [
        installed(FIRST_RELEASE),
        "-c",
        _LOOP,
        real_data.path(real_data.SPX),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as release:
        for _ in range(1 + 2 * TURNS):  # in turns, as the machine's speed wanders
            print(file=release.stdin, flush=True)
            times.append((float(release.stdout.readline()), chain_seconds(quotes)))
    theirs, ours = np.median(times[1:], axis=0)
    print(
        f"SPX: {1e3 * ours:.1f} ms for {FIRST_RELEASE}'s {1e3 * theirs:.0f}, {theirs / ours:.1f}x"
    )


def price_seconds(result):
    options = result.chain.dropna(subset="vol").groupby(["expiry", "kind"]).strike
    groups, start = [(own.to_numpy(), *terms) for terms, own in options], time.process_time()
    for terms in groups:
        result.surface.price(*terms, exercise="american")
    return time.process_time() - start


def quantlib_seconds(result, engine_of):
    """For prices alone, with dividends as a yield: making the options, and then pricing them."""
    surface, today, counter = result.surface, ql.Date(2, 3, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate, spent = today, np.zeros(2)
    for expiry, own in result.chain.dropna(subset="vol").groupby("expiry"):
        years, vol = measures.years_to(surface, expiry), ql.SimpleQuote(0.2)
        rate = -np.log(surface.discount(expiry)) / years
        rates = rate - np.log(surface.forward(expiry) / surface.spot) / years, rate
        curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, counter)) for r in rates)
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(vol), counter)
        spot, vols = (
            ql.QuoteHandle(ql.SimpleQuote(surface.spot)),
            ql.BlackVolTermStructureHandle(flat),
        )
        engine = engine_of(ql.BlackScholesMertonProcess(spot, *curves, vols))
        exercise = ql.AmericanExercise(today, today + max(round(365 * years), 1))
        sides = np.where(own.kind == "call", ql.Option.Call, ql.Option.Put).tolist()
        terms, given, start = (
            [*zip(sides, own.strike.tolist(), strict=True)],
            own.vol.tolist(),
            time.process_time(),
        )
        options = [ql.VanillaOption(ql.PlainVanillaPayoff(*one), exercise) for one in terms]
        made = time.process_time()
        for option, sigma in zip(options, given, strict=True):
            vol.setValue(sigma)
            option.setPricingEngine(engine)
            option.NPV()
            option.setPricingEngine(None)  # or each new volatility would be announced to it
        spent += made - start, time.process_time() - made
    return spent


ENGINES = {
    "Barone-Adesi and Whaley": ql.BaroneAdesiWhaleyApproximationEngine,
    "Bjerksund and Stensland": ql.BjerksundStenslandApproximationEngine,
    "QdFp, fast": lambda own: ql.QdFpAmericanEngine(own, ql.QdFpAmericanEngine.fastScheme()),
}


def american():
    for name in (real_data.SPY, *real_data.STOCK_DAYS):
        quotes = volfeed.read_quotes(real_data.path(name))
        result = volfeed.fit(quotes, [])
        surface, chain = (
            volfeed.from_document(result.to_document()),
            result.chain.dropna(subset="theo"),
        )
        paid = result.to_document()["carry"]["dividends"]
        print(f"{name}: {len(chain):,} options, {len(paid)} dividends")
        if name in (real_data.SPY, real_data.SPY_2026):
            runs = [
                [
                    chain_seconds(quotes),
                    price_seconds(result),
                    *(quantlib_seconds(result, own).sum() for own in ENGINES.values()),
                ]
                for _ in range(5)
            ]
            ours, alone, *theirs = np.median(runs, axis=0)
            print(f"  the chain with its greeks and its quotes' volatilities: {1e3 * ours:.0f} ms")
            print(f"  its prices alone: {1e3 * alone:.0f} ms")
            for engine, seconds in zip(ENGINES, theirs, strict=True):
                print(f"  {engine}: {1e3 * seconds:.0f} ms, {seconds / ours:.1f}x")
        errors = []
        for row in chain.sample(600, random_state=1).itertuples():
            years = measures.years_to(surface, row.expiry)
            option = row.strike, row.kind == "call", row.vol * years**0.5
            nodes = 1200 if years < 0.2 else 1800
            errors.append(row.theo - fine_price(*exercise_of(surface, years), *option, nodes))
        errors = np.abs(errors)
        print(
            f"  of 600 beside a fine grid: {np.mean(errors < 0.005):.1%} within 0.005; "
            f"at most {errors.max():.4f}"
        )
        puts, inside = (
            chain[(chain.kind == "put") & (chain.strike > surface.spot) & (chain.bid > 0)],
            [],
        )
        for expiry, own in puts.groupby("expiry"):
            prices = surface.price(own.strike.to_numpy(), expiry, "put", exercise="american")
            inside += [*(own.bid <= prices) & (prices <= own.ask)]
        print(
            f"  {len(inside):,} puts in the money, from the document: {np.mean(inside):.2%} inside"
        )


def greeks():
    ours, theirs = measures.beside_cboe(real_data.path(real_data.RUT))
    days = (ours.index.get_level_values("expiry") - ours.attrs["as_of"]).days
    for low, high in ((0, 6), (7, 730), (731, 900)):
        chosen = (days >= low) & (days <= high)
        gaps, names = (
            (ours.delta - theirs.delta)[chosen].abs(),
            ["delta", "gamma", "vega", "theta", "rho"],
        )
        signs = (np.sign(ours[names]) == np.sign(theirs[names]))[chosen].all(axis=1)
        print(
            f"RUT, {low} to {high} days, {len(gaps)} options: {(gaps < 0.02).sum()} deltas "
            f"within 0.02, the median {gaps.median():.4f} and the worst {gaps.max():.3f}; "
            f"{signs.sum()} with all five signs"
        )
    gaps = []
    for surface in map(real_data.surface, (real_data.SPX, real_data.RUT, real_data.SPY_2026)):
        for expiry in (*surface.expiries, 0.001, 0.03, 0.3, 1.3, 8.0):
            gaps.append(
                abs(surface.variance_swap(expiry) - measures.replicated_swap(surface, expiry))
            )
    print(f"{len(gaps)} variance swaps beside replication: at most {100 * max(gaps):.5f} points")


def hedging():
    """Each minute's change in an option's mid, less that of a hedge set the minute before.

    Around the daily close, stubs over 100 points wide come and go. No hedge follows their mids.
    """
    before, errors, ratios = None, [], []
    for _, result in results_of(volfeed.read_quotes(real_data.path(real_data.ES)), "min"):
        chain, futures = result.chain, result.quotes.query("kind == 'future'").sort_values("expiry")
        mids = ((futures.bid + futures.ask) / 2).to_numpy()
        if len(mids) < 2:
            continue
        now = chain.assign(
            mid=(chain.bid + chain.ask) / 2,
            spread=chain.ask - chain.bid,
            future=mids[(chain.expiry > chain.expiry.min()).astype(int)],
        ).set_index(["expiry", "strike", "kind"])
        if before is not None:
            held = before[before.delta.abs().between(0.1, 0.6) & before.rejected.isna()]
            later = now.reindex(held.index)
            change = later[["mid", "future"]] - held[["mid", "future"]]
            hedges = held[["delta", "smile_delta"]].mul(change.future, axis=0)
            more = {"none": change.mid, "spread": np.maximum(held.spread, later.spread)}
            errors.append(
                hedges.rsub(change.mid, axis=0)
                .assign(**more, hour=chain.attrs["as_of"].hour)
                .dropna()
            )
        before = now
        ratios.append(result.to_document()["stickiness"])
    errors = pd.concat(errors)
    print(f"ES, in index points (rms); stickiness {min(ratios):.2f} to {max(ratios):.2f}")
    tight = errors[errors.spread <= 2]
    parts = {
        "all": errors,
        "at most 2 points wide": tight,
        "and before 21:00 UTC": tight[tight.hour < 21],
    }
    for name, own in parts.items():
        black, smile, none = np.sqrt((own[["delta", "smile_delta", "none"]] ** 2).mean())
        print(
            f"  {name}, {len(own):,} option-minutes: unhedged {none:.4f}, "
            f"Black's delta {black:.4f}, the smile delta {smile:.4f}"
        )


if __name__ == "__main__":
    run_parts(speed, american, greeks, hedging)
