"""Han's comparison of estimates from options and from history, and what history can recover.

python -m benchmarks.consistency [recovery] [markets]
"""

import math
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import volfeed
from benchmarks.parts import run_parts
from tests.support import heston_history, real_data
from volfeed.estimation.historical_heston import estimate_heston

DAYS, HISTORIES = 750, 200
WORLDS = [(4.0, 0.04, 0.5, -0.7), (8.0, 0.04, 1.0, -0.8), (3.0, 0.04, 0.9, -0.7)]
PENALTIES = (0.0, 0.05)
MODELS = ["black-scholes", "regime-switching", "heston"]
CHAINS = [
    ("KOSPI200", "history/kospi200.csv"),
    ("KRX", "history/kospi200.csv"),
    ("SPXW", "history/spx.csv"),
    ("SPX", "history/spx.csv"),
    ("yfinance", "history/spx.csv"),
]


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def recovery():
    """Each cell is the median, the range of the middle 80%, and the share within two errors."""
    row("true kappa, theta, xi, rho", "kappa", "theta", "xi", "rho", "√v0, less the true")
    for seed, world in enumerate(WORLDS):
        returns, last = heston_history.simulate(*world, DAYS, HISTORIES, seed)
        found = [estimate_heston(own, heston_history.DAYS) for own in returns]
        params = np.array([[*own.params.values()] for own in found])
        errors = np.array([[*own.standard_errors.values()] for own in found])
        covered = (abs(params - np.c_[last, np.tile(world, (HISTORIES, 1))]) < 2 * errors).mean(0)
        params[:, 0] = np.sqrt(params[:, 0]) - np.sqrt(last)
        low, middle, high = np.quantile(params, [0.1, 0.5, 0.9], axis=0)
        cells = [
            f"{middle[n]:.{d}f} ({low[n]:.{d}f} to {high[n]:.{d}f}), {covered[n]:.0%}"
            for n, d in ((1, 1), (2, 3), (3, 2), (4, 2), (0, 3))
        ]
        row(", ".join(f"{own:g}" for own in world), *cells)


def markets():
    """Volatilities and errors are in points. History ends on the day before the quotes."""
    headings = "sigma", "calm", "volatile", "√v0", "kappa", "√theta", "xi", "rho", "errors"
    row("quotes", "from", *headings)
    for name, closes in CHAINS:
        quotes, table = real_data.chain(name), pd.read_csv(real_data.path(closes))
        day = f"{pd.Timestamp(quotes.time.max()):%Y-%m-%d}"  # by each one's local clock too
        with tempfile.TemporaryDirectory() as folder:
            table[table.date < day].to_csv(path := Path(folder, "closes.csv"), index=False)
            past = volfeed.estimate_history(path, DAYS)
            cells = figures(past.volatility, (past.sigma1, past.sigma2), past.heston.params)
            row(f"{quotes.underlying[0]}, {day}", f"{past.returns} returns", *cells, "")
            for penalty in PENALTIES:
                row("", f"options, penalty {penalty:g}", *implied(quotes, path, penalty))


def implied(quotes, path, penalty):
    config = {"history": {"path": path, "days": DAYS, "penalty": penalty}}
    calibrator = volfeed.Calibrator(quotes.underlying[0], MODELS, config=config)
    calibrator.update(quotes)
    fits = calibrator.anneal().models
    flat, regimes, heston = (fits[name].params for name in MODELS)
    cells = figures(flat["sigma"], sorted([regimes["sigma1"], regimes["sigma2"]]), heston)
    return *cells, "; ".join(f"{100 * fits[name].error:.2f}" for name in MODELS)


def figures(sigma, regimes, heston):
    v0, kappa, theta, xi, rho = heston.values()
    points = [f"{100 * vol:.1f}" for vol in (sigma, *regimes, math.sqrt(v0))]
    return *points, f"{kappa:.1f}", f"{100 * math.sqrt(theta):.1f}", f"{xi:.2f}", f"{rho:.2f}"


if __name__ == "__main__":
    run_parts(recovery, markets)
