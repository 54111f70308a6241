"""Calibration in the caller's own process, with no Redis."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from volfeed.adapters.context import Context
from volfeed.adapters.files.daily_closes import history_of
from volfeed.api.inputs import Config, Quotes, nothing_read, parse, read_until, settings_of, until
from volfeed.api.result import Result
from volfeed.api.surface import Surface, calibration_of
from volfeed.config.calibration import checked_models
from volfeed.config.settings import Settings
from volfeed.errors import FitError, InputError
from volfeed.filtering.screen import screen
from volfeed.market.book import count_contracts, is_snapshot
from volfeed.market.contracts import underlying_name
from volfeed.market.quotes import ADJUSTED, Batch, Parsed, joined
from volfeed.monitors.monitored_engine import monitored_engine
from volfeed.parametric import annealing
from volfeed.surface.calibration import Calibration
from volfeed.surface.document import from_document


class Calibrator:
    """Keeps one underlying's book, and refits what each update changes.

    `models` are fitted beside the surface: Heston by default, and none with `[]`. `config` is a
    TOML file, or a mapping with the same keys.
    """

    def __init__(
        self,
        underlying: str,
        models: Sequence[str] | None = None,
        *,
        config: Config | Settings = None,
    ) -> None:
        self.underlying = underlying_name(underlying)
        settings = settings_of(config)
        own = settings.calibration(self.underlying)
        if models is not None:
            own = own.model_copy(update={"models": checked_models(models)})
        self._settings, self._context = settings, Context(lru_cache(settings.spec), "", underlying)
        self._monitored = monitored_engine(self.underlying, settings, own, history_of(own.history))
        self._sequence = 0

    def update(self, quotes: Quotes) -> Result:
        """Put new quotes on top of the earlier ones. Those of other underlyings are passed over.

        Raises `FitError` until the book supports a first surface; the quotes are kept.
        """
        batches, malformed = parse(quotes, self._context)
        own = [batch for batch in batches if batch.underlying == self.underlying]
        if not own and (batches or malformed) and self._monitored.engine.latest is None:
            raise InputError(nothing_read(malformed, self.underlying))
        self._choose_market(own)
        return self._take(own)

    def anneal(self, seed: int = 0) -> Result:
        """Search each model's parameters globally, and adopt what is clearly better."""
        engine, settings = self._monitored.engine, self._monitored.engine.settings
        if not (engine.models or engine.other_fits):
            raise FitError("there is no model's fit to improve on")
        if engine.models:
            thinned = engine.heston_problem(thinned=True)
            self._monitored.consider(
                annealing.search(thinned, settings.heston, settings.annealing, seed)
            )
        return self._take([], seed)

    def _fit_once(self, batches: list[Batch], prior: Calibration | None) -> Result:
        self._choose_market(batches)
        self._monitored.engine.fit_once(prior)
        return self._take(batches)

    def _choose_market(self, batches: list[Batch]) -> None:
        for batch in batches:
            self._monitored = self._monitored.for_quotes(batch, self._settings)

    def _take(self, batches: list[Batch], seed: int | None = None) -> Result:
        engine, monitored = self._monitored.engine, self._monitored
        lone = bool(batches) and not len(engine.book.rows)
        if lone and len({*(int(end(b.times)) for b in batches for end in (np.min, np.max))}) > 1:
            records = joined([batch.records for batch in batches])
            lone = is_snapshot(len(records), count_contracts(records))
        for batch in batches:
            monitored.apply(screen(batch, engine.settings.filter), lone)
        try:
            monitored.fit_surface(lone)
        except FitError as error:
            raise FitError(f"{self.underlying} cannot be fitted: {error}") from None
        started = time.process_time()
        monitored.refit_models()
        if engine.settings.other_models and engine.solutions:
            seconds, work = time.process_time() - started, engine.other_models_round(seed)
            engine.other_fits, engine.other_faults = work.run(time.process_time)
            engine.models = {
                name: replace(work.heston_inside(own), seconds=seconds)
                for name, own in engine.models.items()
            }
        calibration = monitored.calibration()
        self._sequence += 1
        alerts = monitored.open_alerts if engine.is_lone else monitored.open_alerts().copy
        return Result(
            calibration, engine.rejections(), alerts, self._sequence, engine.snapshot_taker()
        )


def fit(
    quotes: Quotes,
    models: Sequence[str] | None = None,
    *,
    underlying: str | None = None,
    as_of: date | str | None = None,
    expiry: date | str | None = None,
    market: str | None = None,
    columns: Mapping[str, str] | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    config: Config | Settings = None,
    prior: Surface | Mapping[str, Any] | None = None,
) -> Result:
    """Fit the book that these quotes leave: a DataFrame, a path or a list of records.

    Quotes later than `as_of` are left out. The arguments mean what they do for `read_quotes`.
    `prior` is an earlier surface or its document, which steadies the carry, the wings and Heston.
    """
    settings = settings_of(config).in_market(market)
    context = Context.of_file(
        settings, underlying=underlying, as_of=as_of, expiry=expiry, market=market,
        columns=columns, day_first=day_first, encoding=encoding,
    )  # fmt: skip
    if isinstance(quotes, str | os.PathLike):
        quotes, context = read_until(quotes, context), replace(context, time=None)
    elif columns or encoding:
        raise InputError("columns and encoding are for a file, not for a DataFrame or records")
    batches, malformed = parse(quotes, context)
    batches = _with_adjusted_roots(batches)
    if underlying is not None:
        batches = [batch for batch in batches if batch.underlying == underlying_name(underlying)]
    batches = until(Parsed(batches, malformed), context).batches
    names = sorted({batch.underlying for batch in batches})
    if not names:
        raise InputError(nothing_read(malformed, underlying))
    if len(names) > 1:
        raise InputError(f"the quotes are on {', '.join(names[:10])}: choose one underlying")
    return Calibrator(names[0], models, config=settings)._fit_once(batches, _prior(prior, names[0]))


def _prior(prior: Surface | Mapping[str, Any] | None, underlying: str) -> Calibration | None:
    if prior is None:
        return None
    if not isinstance(prior, Surface | Mapping):
        raise InputError(f"prior must be a Surface or its document, not {type(prior).__name__}")
    earlier = calibration_of(prior) if isinstance(prior, Surface) else from_document(prior)
    if earlier.underlying != underlying:
        raise InputError(f"the prior is of {earlier.underlying}, and the quotes of {underlying}")
    return earlier


def _with_adjusted_roots(batches: list[Batch]) -> list[Batch]:
    """XYZ1 beside XYZ is no other underlying, but what a split or a merger left of that one."""
    names = {batch.underlying for batch in batches}
    return [
        replace(own, underlying=root[:-1], sources=(root + ADJUSTED,) * len(own.sources))
        if (root := own.underlying)[-1].isdigit() and root[:-1].isalpha() and root[:-1] in names
        else own
        for own in batches
    ]
