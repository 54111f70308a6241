"""Compile or load the numerical kernels before the first real quote needs them."""

import threading
from dataclasses import replace

import numpy as np
import structlog

from volfeed.adapters.simulator.market import SimulatedMarket
from volfeed.config.note import Note
from volfeed.config.settings import Settings
from volfeed.config.sources import SimulatorSource
from volfeed.daemon.stages.calibrator.checkpoint import new_engine
from volfeed.fitting.smile.outcomes import outcomes_of
from volfeed.fitting.smile.quote_bands import plain_bands
from volfeed.market.instants import DAY, SECOND, from_iso
from volfeed.market.markets import PLAIN
from volfeed.market.quotes import Batch, blank_records, copied
from volfeed.market.structures import Leg, Structure
from volfeed.surface.document import to_document

_log = structlog.get_logger()


def warm_up() -> None:
    """All that a daemon will use, as when an image is built."""
    warm_up_fits()
    warm_up_valuation()


def warm_up_fits() -> None:
    """Compile the half that `make kernels` runs beside the valuation's."""
    warm_up_calibrator()
    warm_up_venues()


def warm_up_calibrator() -> None:
    notice = threading.Timer(4, _log.info, ["compiling the kernels, once for this install"])
    notice.daemon = True
    notice.start()
    settings, start = Settings(), from_iso("2026-01-05T15:00:00Z")
    source = SimulatorSource(type="simulator", bad_print_share=0.01, parity_violation_seconds=8)
    market = SimulatedMarket("SPX", settings.spec("PLAIN"), source, start)
    monitored, odd = new_engine("PLAIN", settings), new_engine("ODD", settings)
    for second in range(4):
        monitored.apply(batch := market.step(start + second * SECOND).batch)
        to_document(monitored.calibrate(), 0, 0)
    odd.apply(_awkward(batch))
    odd.conclude(snapshot=True)
    odd.fit_surface()
    odd.engine.rejections().model_prices()
    ones = np.ones(3)  # any bands will do for the fit of two outcomes, which few chains need
    outcomes_of(plain_bands(ones, ones / 20, ones / 10, ones / 40, True), ones < 0, 0.2)
    notice.cancel()


def warm_up_venues() -> None:
    records = blank_records(2)
    records["time"], records["expiry"], records["strike"], records["source"] = 1, DAY, 1.0, (0, 1)
    monitored = new_engine("PLAIN", Settings.model_validate({"parity": {"venue_fees": {"a": 0}}}))
    monitored.apply(Batch("PLAIN", records, ("a", "b")))
    monitored.conclude(snapshot=True)


def warm_up_valuation() -> None:
    """Chains, estimates from history, and notes, which the valuer would compile in idle time."""
    from volfeed.daemon.chain_kernels import compile_chain, plain_surface
    from volfeed.estimation.historical_vol import LEAST_CLOSES, estimate
    from volfeed.valuation.notes import ENGINES, value_note

    compile_chain()
    estimate(np.exp(np.random.default_rng(1).normal(0, 0.01, LEAST_CLOSES).cumsum()))
    terms = {"coupon": 0.05, "barriers": [0.9, 0.9], "knock_in": 0.5, "months": 1}
    note = Note.model_validate(terms | {"underlyings": [{"name": "PLAIN"}]})
    for engine in ENGINES:
        value_note(note, [plain_surface()], [PLAIN], None, engine, 1000, 1, None)


def _awkward(batch: Batch) -> Batch:
    """American, with a structure, an expiry far too dear, and one with no pair."""
    records = copied(batch.records)
    expiries = sorted({*records["expiry"][records["strike"] > 0].tolist()})
    records["american"] = True
    for side in ("bid", "ask"):
        records[side][records["expiry"] == expiries[0]] *= 5
    records["bid"][records["expiry"] == expiries[1]] = float("nan")
    leg = Leg(True, expiries[-1], float(records["strike"].max()) / 2, 1.0)
    structure = Structure(int(records["time"].max()), "", (leg,), 1.0, 1e4)
    return replace(batch, records=records, structures=(structure,))
