"""On a calibrator's PYTHONPATH, this breaks one part for underlyings with these names."""

import os
import signal
import sys

if sys.orig_argv[-2:] == ["volfeed.daemon.worker", "calibrator"]:
    from volfeed import engine
    from volfeed.daemon.stages.calibrator import checkpoint
    from volfeed.fitting import fit
    from volfeed.market.instants import SECOND
    from volfeed.monitors.drift.monitor import DriftMonitor
    from volfeed.monitors.monitored_engine import MonitoredEngine
    from volfeed.tracking import refit

    calibrate, apply = engine.Engine._calibrate, MonitoredEngine.apply

    def broken_fit(self):
        hour_is_old = self.book.now // SECOND % 3600 >= 2
        while self.underlying == "HANG" and hour_is_old:
            pass
        if self.underlying == "NANS" and hour_is_old:
            sound, self.tracker.state.laws.tracks["violated"] = refit.fit_surface, True
            refit.fit_surface = fit.fit_surface = lambda *given: spoiled(sound(*given))
            try:
                return calibrate(self)
            finally:
                refit.fit_surface = fit.fit_surface = sound
        return calibrate(self)

    def spoiled(fits):
        for own in fits.values():
            own.mixture.weights[:] = float("nan")
        return fits

    def broken_apply(self, batch, snapshot=False):
        reasons = apply(self, batch, snapshot)
        if "poison" in batch.sources or (batch.records["bid_size"] == 666).any():
            raise ZeroDivisionError
        if "fatal" in batch.sources:
            os.kill(os.getpid(), signal.SIGKILL)
        return reasons

    def failing_for(name, sound, engine_of):
        def broken(subject, *more):
            if engine_of(subject).underlying == name:
                raise TypeError("sabotaged")
            return sound(subject, *more)

        return broken

    checkpoint.save = failing_for("SAVE", checkpoint.save, lambda monitored: monitored.engine)
    DriftMonitor.review = failing_for("DRIFT", DriftMonitor.review, lambda own: own._engine)
    engine.Engine._calibrate, MonitoredEngine.apply = broken_fit, broken_apply
