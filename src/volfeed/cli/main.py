"""The `volfeed` command: whatever ends it early gets one message. It imports little itself."""

import errno
import gc
import os
import sys
import warnings
from contextlib import suppress

from volfeed.cli.interrupt import CtrlC
from volfeed.daemon.fast_import import without_collection
from volfeed.errors import VolfeedError

_INTERRUPTED, _FAILED = 130, 2
_OF_WRITING = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EPIPE)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    warnings.formatwarning = lambda message, *_, **__: f"volfeed: {message}\n"
    ctrl_c = CtrlC()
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
