"""A replay's comparison of the models, on the book as it stands at the end of each period."""

from volfeed.daemon.stages.calibrator.context import Context
from volfeed.daemon.stages.calibrator.engine_state import EngineState
from volfeed.market.instants import SECOND
from volfeed.market.quotes import Batch
from volfeed.parametric.pricing_errors import PricingErrors
from volfeed.store.serialisation import public_json

PRICING_ERRORS = "pricing_errors"


class ModelComparison:
    """It is idle until a replay begins, so it costs a live daemon nothing."""

    def __init__(self, context: Context, state: EngineState) -> None:
        self._context, self._state = context, state
        self._errors: PricingErrors | None = None
        self._quoted_at = 0  # of the last snapshot's newest option

    def begin(self) -> None:
        self._context.writes.command("DEL", PRICING_ERRORS)
        several = len(set(self._state.engine.settings.models)) > 1
        self._errors, self._quoted_at = PricingErrors() if several else None, 0

    def is_due_before(self, batch: Batch) -> bool:
        """Whether these quotes open a new period."""
        if not (len(batch) and self._has_snapshot):
            return False
        engine = self._state.engine
        period = max(int(engine.settings.comparison.snapshot_seconds * SECOND), 1)
        return int(batch.times.min()) // period > engine.book.now // period

    def take_snapshot(self) -> None:
        """Call it once every model has been fitted to the book."""
        if self._errors and self._has_snapshot:
            self._quoted_at = self._newest_quote
            with self._context.contained("the comparison of models"):
                self._errors.add(self._state.engine.snapshot_taker()())
                with self._context.writes.logged(False):
                    self._context.writes.command(
                        "SET", PRICING_ERRORS, public_json(self._errors.to_document())
                    )

    def end(self) -> None:
        self._errors = None

    @property
    def _newest_quote(self) -> int:
        return max(self._state.engine.book.quoted_at.values(), default=0)

    @property
    def _has_snapshot(self) -> bool:
        """A period in which only the underlying has ticked has none."""
        fitted = self._errors and self._state.engine.solutions
        return bool(fitted) and self._newest_quote > self._quoted_at
