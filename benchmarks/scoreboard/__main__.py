"""Score this tree beside the committed figures. docs/figures.md explains each of them."""

import argparse
import os
import time
from functools import partial

from benchmarks.release import LAST_RELEASE, ROOT, installed
from benchmarks.scoreboard import (
    chains,
    cost,
    hidden,
    planted,
    runner,
    shocks,
    streams,
    table,
    upsets,
    us_market,
)
from tests.support import real_data

_MODULES = chains, us_market, hidden, streams, shocks, upsets, planted
PARTS = {own.__name__.rpartition(".")[2]: own for own in _MODULES}
DETAILS = ROOT / "build/scoreboard"


def options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    names = [*PARTS, "cost"]
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--all", action="store_true", help="every US name, not the fixed sample")
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT", help="for CPU time")
    parser.add_argument("--record", action="store_true", help="replace the committed figures")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(names):
        parser.error(f"there is no part {unknown.pop()}: choose from {', '.join(names)}")
    if not real_data.FOLDER.is_dir():
        parser.error(f"the recorded quotes are not in {real_data.FOLDER}: see docs/figures.md#data")
    given.parts = given.parts or names
    return given


def main():
    given, started = options(), time.monotonic()
    runner.quietly()
    costs = "cost" in given.parts
    if costs:
        installed(given.against)  # a mistyped commit is refused before the long work
    jobs = {name: part.jobs(given.all) for name, part in PARTS.items() if name in given.parts}
    done = runner.run(jobs, given.jobs, [partial(cost.prepare, given.against)] * costs)
    DETAILS.mkdir(parents=True, exist_ok=True)
    figures = []
    for name, (rows, _) in done.items():
        rows.to_csv(DETAILS / f"{name}.csv", index=False)
        figures += PARTS[name].figures(rows)
    if costs:  # now that nothing else runs
        figures += cost.figures(given.against, given.all)
    print(table.text(figures, table.committed()))
    if given.record:
        table.record(figures)
    spent = ", ".join(f"{name} {seconds:.0f}" for name, (_, seconds) in done.items())
    print(f"It took {time.monotonic() - started:.0f} s. CPU seconds: {spent or 'not counted'}.")
    print(f"Each case's own row is in {DETAILS.relative_to(ROOT)}/.")


if __name__ == "__main__":
    main()
