"""Ordinary downloads and odd markets against their right answers, and how reading scales."""

import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import volfeed
from tests.support import downloads, layouts, measures, real_data, stocks

STRIKES = 500, 5000  # four options each


def real_files():
    for name in downloads.DOWNLOADS | downloads.VENDORS:
        result = downloads.fitted(name)
        forward, vol, wrong = downloads.misses(name, result)
        told = f"forward {forward:+.2%}, vol {100 * vol:+.2f} points, {len(result.alerts)} alerts"
        print(f"{name:48} {told}: {', '.join(wrong) + ' WRONG' if wrong else 'right'}")
    for name, index in real_data.STOCK_DAYS.items():
        result = volfeed.fit(real_data.path(name), [])
        gap = measures.rate_gap(result.surface, real_data.surface(index))
        print(f"{name:48} {summary(result)}; rates within {100 * gap:.2f} points of SPX's")


def made_up():
    cases = {
        "0.75 a quarter": (stocks.american(dividend=0.75), None),
        "a borrow cost of 40%": (stocks.american(borrow=0.4), None),
        "two futures": (stocks.on_futures(), stocks.PER_EXPIRY),
        **{name: (stocks.outcomes(*own), None) for name, own in stocks.EVENTS.items()},
    }
    for name, (quotes, config) in cases.items():
        print(f"{name:48} {summary(volfeed.fit(quotes, [], config=config))}")


def summary(result):
    carry = result.to_document()["carry"]
    told = (
        f"{measures.inside_in_the_money_too(result).mean():.2%} inside, {len(result.alerts)} alerts"
    )
    if carry["borrow"] is not None:
        amounts = ", ".join(f"{amount:.3f}" for _, amount in carry["dividends"][:4])
        told += f", borrow {carry['borrow']:.2%}, dividends {amounts or 'none'}"
    return told


def scaling(folder):
    print(f"ten times the rows, from {4 * STRIKES[0]:,} options:")
    for name, sample in layouts.SAMPLES.items():
        costs = []
        for count in STRIKES:
            (path := folder / sample.name).write_bytes(
                layouts.content(sample, layouts.options(count))
            )
            seconds = min(cpu_time(path, sample.given) for _ in range(3))
            tracemalloc.start()
            volfeed.read_quotes(path, **sample.given)
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        (short, small), (long, large) = costs
        print(
            f"{name:28} {long / short:5.1f} times the time, {large / small:5.1f} times the memory"
        )


def cpu_time(path, given):
    started = time.process_time()
    volfeed.read_quotes(path, **given)
    return time.process_time() - started


def main():
    logging.disable(logging.WARNING)
    real_files()
    made_up()
    with tempfile.TemporaryDirectory() as folder:
        scaling(Path(folder))


if __name__ == "__main__":
    main()
