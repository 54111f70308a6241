"""Save each venue's frames from its stand-in, and the quotes that the same release reads in them.

PYTHONPATH=RELEASE/src:. python -m tests.released.capture_feeds FOLDER
"""

import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import volfeed
from tests.support.venues.brokers import never_closes, simulated
from tests.support.venues.databento import CME, Databento
from tests.support.venues.fix import Fix
from tests.support.venues.ibkr import Ibkr
from tests.support.venues.kis import Kis

KEPT = Path(__file__).with_name("feeds_format1")


def table_of(capture):
    """Return a capture's quotes as CSV, and the rows that were not read."""
    quotes = volfeed.read_quotes(capture)
    return quotes.to_csv(index=False, lineterminator="\n"), quotes.attrs.get("malformed", [])


def _near_the_money(underlying):
    chain = simulated(underlying, 1)
    strikes = chain.strike.dropna().drop_duplicates()
    spot = chain["last"][chain.kind == "spot"].iloc[0]
    nearest = strikes[(strikes - spot).abs().nsmallest(4).index]
    return chain[chain.strike.isin(nearest) | chain.strike.isna()]


def _stand_ins():
    spx, kospi = _near_the_money("SPX"), _near_the_money("KOSPI200")
    es = spx[spx.kind != "spot"].assign(underlying="ES", root="ES", open_interest=100)
    yield "fix", Fix(quotes=kospi)
    yield "ibkr", Ibkr(quotes=spx)
    yield "kis", Kis(quotes=kospi)
    yield "databento", Databento(None, es, CME, "open_interest = true")


def save(name, venue, folder):
    with venue, tempfile.TemporaryDirectory() as scratch:
        config, frames = Path(scratch, "settings.toml"), Path(scratch, "frames")
        source = f"[[sources]]\n{venue.config}{never_closes(venue.underlying)}"
        config.write_text(f'data_dir = "{scratch}"\n{source}')
        command = ["doctor", config, "--seconds", "1", "--save", frames]
        subprocess.run([sys.executable, "-m", "volfeed", *command], check=False)
        table, malformed = table_of(frames)
        assert not malformed
        (folder / f"{name}.jsonl.gz").write_bytes(gzip.compress(frames.read_bytes(), mtime=0))
        (folder / f"{name}.csv").write_text(table)


if __name__ == "__main__":
    for name, venue in _stand_ins():
        save(name, venue, Path(sys.argv[1]))
