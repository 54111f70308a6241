"""Compile or load the numerical kernels before the first real quote needs them."""

import threading

import structlog

from volfeed.adapters.simulator.market import SimulatedMarket
from volfeed.calibration.document import to_document
from volfeed.config.settings import Settings
from volfeed.config.sources import SimulatorSource
from volfeed.daemon.stages.calibrator.checkpoint import new_engine
from volfeed.market.instants import SECOND, from_iso

_log = structlog.get_logger()


def warm_up() -> None:
    notice = threading.Timer(4, _log.info, ["compiling the kernels, once for this install"])
    notice.daemon = True
    notice.start()
    settings, start = Settings(), from_iso("2026-01-05T15:00:00Z")
    source = SimulatorSource(type="simulator", bad_print_share=0.01, parity_violation_seconds=8)
    market = SimulatedMarket("SPX", settings.spec("PLAIN"), source, start)
    monitored = new_engine("PLAIN", settings)
    for second in range(4):
        monitored.apply(market.step(start + second * SECOND).batch)
        to_document(monitored.calibrate(), 0, 0)
    notice.cancel()
