"""Ctrl-C, wherever it lands. It often lands in a library that is being imported."""

import signal
import sys
import threading

_AGAIN_SECONDS = 0.02


class _Interrupt(KeyboardInterrupt):
    """Python ends by SIGINT, whatever status it was given, once a plain `KeyboardInterrupt` has
    come out of `exec` or `eval`, as from the making of a dataclass. A subclass does not count."""


class CtrlC:
    """Raises in the main thread on SIGINT, and remembers that it did."""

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
