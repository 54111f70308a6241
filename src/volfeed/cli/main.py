"""The `volfeed` command: whatever ends it early gets one message. It imports little itself."""

import errno
import gc
import os
import signal
import sys
import threading
import warnings
from contextlib import suppress

from volfeed.daemon.fast_import import without_collection
from volfeed.errors import VolfeedError

_INTERRUPTED, _FAILED = 130, 2
_OF_WRITING = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EPIPE)
_AGAIN_SECONDS = 0.02


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    warnings.formatwarning = lambda message, *_, **__: f"volfeed: {message}\n"
    ctrl_c = _CtrlC()
    try:
        _run()
    except BaseException as error:
        if ctrl_c.pressed:  # a library that was being imported makes some other error of it
            _end("interrupted", _INTERRUPTED)
        if isinstance(error, VolfeedError):
            _end(str(error), _FAILED)
        if isinstance(error, OSError) and (error.filename or error.errno in _OF_WRITING):
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would flush again as it exits
            if isinstance(error, BrokenPipeError):
                sys.exit(1)
            _end(f"{error.filename or 'cannot write'}: {error.strerror}", _FAILED)
        raise
    finally:
        gc.freeze()  # or Python looks through all the libraries' objects before it exits


def _run() -> None:
    with without_collection():
        from volfeed.cli.commands import app

    try:
        app(prog_name="volfeed")
    finally:
        if sys.stdout:
            sys.stdout.flush()


def _end(message: str, status: int) -> None:
    with suppress(OSError):
        print(f"volfeed: {message}", file=sys.stderr)
    sys.exit(status)


class _Interrupt(KeyboardInterrupt):
    """Python ends by SIGINT, whatever status it was given, once a plain `KeyboardInterrupt` has
    come out of `exec` or `eval`, as from the making of a dataclass. A subclass does not count."""


class _CtrlC:
    """Raises in the main thread on SIGINT, and remembers that it did. The signal often lands in a
    library that is being imported."""

    def __init__(self) -> None:
        self.pressed = False
        if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
            signal.signal(signal.SIGINT, self._raise)
            sys.unraisablehook = _send_again

    def _raise(self, *_: object) -> None:
        self.pressed = True
        raise _Interrupt


def _send_again(dropped: "sys.UnraisableHookArgs") -> None:
    """A finaliser or a compiled library's callback cannot raise, so its interrupt would be lost."""
    if not isinstance(dropped.exc_value, _Interrupt):
        sys.__unraisablehook__(dropped)
        return
    main = threading.main_thread().ident
    again = threading.Timer(_AGAIN_SECONDS, signal.pthread_kill, (main, signal.SIGINT))
    again.daemon = True
    again.start()
