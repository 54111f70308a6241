"""What the commands that start a daemon do around it."""

import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from volfeed.config.settings import Settings
from volfeed.errors import InputError


def stop_on_signals() -> threading.Event:
    """A closed terminal stops it too, except under nohup."""
    hangs_up = signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN
    return set_by(signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * hangs_up)


def set_by(*signals: int) -> threading.Event:
    event = threading.Event()
    for number in signals:
        # From a thread, as the signal may arrive while this one holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=event.set).start())
    return event


@contextmanager
def scratch_data(settings: Settings) -> Iterator[Settings]:
    """Unless a place is given, keep simulated or replayed state away from the live daemon's."""
    from volfeed.store.embedded import TEMPORARY_PREFIX

    if settings.data_dir:
        yield settings
        return
    with tempfile.TemporaryDirectory(prefix=TEMPORARY_PREFIX) as folder:
        yield settings.model_copy(update={"data_dir": Path(folder)})


@contextmanager
def redis_at_hand() -> Iterator[None]:
    """For a command that ends: losing Redis is one clear message."""
    import redis

    try:
        yield
    except redis.RedisError as error:
        raise InputError(f"Redis was lost: {error}") from None
