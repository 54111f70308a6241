"""Whatever can be found wrong with the configured notes before any is valued."""

from volfeed.config.calibration import HistorySettings
from volfeed.config.note import NoteUnderlying
from volfeed.config.settings import Settings
from volfeed.config.sources import FileSource, SimulatorSource
from volfeed.errors import InputError
from volfeed.market.contracts import underlying_name


def check_notes(settings: Settings) -> None:
    served = _served(settings) if settings.notes else set()
    for name, note in settings.notes.items():
        for n, own in enumerate(note.terms.underlyings):
            key = f"notes.{name}.terms.underlyings.{n}"
            if (underlying := underlying_name(own.name)) not in served:
                table = f'"{underlying}"' if "." in underlying else underlying
                raise InputError(
                    f"{key}.name: no source names {underlying}. If its quotes come all the same, "
                    f"as by POST or MQTT, say so with a table [underlyings.{table}]"
                )
            try:
                historical_vol(own)
            except InputError as error:
                raise InputError(f"{key}.history: {error}") from None


def historical_vol(underlying: NoteUnderlying) -> float | None:
    """A file of closes is read once in each process."""
    if underlying.historical_vol or not underlying.history:
        return underlying.historical_vol
    from volfeed.adapters.files.daily_closes import history_of  # it loads the numerical libraries
    from volfeed.estimation.historical_vol import DAYS

    history = history_of(HistorySettings(path=underlying.history, days=DAYS))
    return history.volatility if history else None


def _served(settings: Settings) -> set[str]:
    names = set(settings.underlyings)
    for source in settings.sources:
        if isinstance(source, FileSource):
            names.update([underlying_name(source.underlying)] if source.underlying else [])
        elif isinstance(source, SimulatorSource):
            names.update(source.underlyings)
        else:
            names.update(source.markets)
    return names
