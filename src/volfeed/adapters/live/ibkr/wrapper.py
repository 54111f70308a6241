"""The wrapper that the library calls with each message. It keeps the calls as plain lists."""

import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from ib_async import ContractDetails, util

Call = list[Any]  # the method's name, and its arguments

_KEPT = frozenset({
    "priceSizeTick", "tickSize", "marketDataType", "currentTime", "contractDetailsEnd",
    "securityDefinitionOptionParameter", "securityDefinitionOptionParameterEnd", "connectAck",
})  # fmt: skip

_reading = threading.local()  # `calls` are those of the read that this thread is in


class Wrapper:
    """`hear` gets the calls of each read of the socket together, with no account in them."""

    def __init__(self, hear: Callable[[list[Call]], None], closed: Callable[[], None]) -> None:
        self._hear, self.setEventsDone = hear, closed
        self._accounts: list[str] = []

    def __getattr__(self, name: str) -> Callable[..., None]:
        return partial(_note, name) if name in _KEPT else lambda *_: None

    def tcpDataArrived(self) -> None:
        _reading.calls = []

    def tcpDataProcessed(self) -> None:
        self._hear(vars(_reading).pop("calls"))

    def managedAccounts(self, accounts: str) -> None:
        self._accounts += filter(None, accounts.split(","))

    def error(self, request: int, code: int, text: str, *_: str) -> None:
        for account in self._accounts:
            text = text.replace(account, "***")
        _note("error", request, code, text)

    def contractDetails(self, request: int, details: ContractDetails) -> None:
        terms = util.dataclassNonDefaults(details.contract)
        _note("contractDetails", request, terms, details.realExpirationDate)


def _note(*call: object) -> None:
    _reading.calls.append([*call])


def _note_unreadable(record: logging.LogRecord) -> bool:
    """The library only logs a message that it cannot read, with fields that may hold an account."""
    if is_ours := hasattr(_reading, "calls"):
        _note("unreadable", repr(record.exc_info and record.exc_info[1])[:100])
    return not is_ours


logging.getLogger("ib_async.Decoder").setLevel(logging.ERROR)
logging.getLogger("ib_async.Decoder").addFilter(_note_unreadable)
