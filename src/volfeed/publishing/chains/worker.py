"""The process that builds chains. It answers a request at a time, until its input closes.

A request is a line of JSON. So is an answer, after which come parts of the `sizes` that it gives.
"""

import json
import os
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from volfeed.config.settings import Settings
from volfeed.publishing.chains import formats
from volfeed.publishing.chains.changes import Sent
from volfeed.publishing.chains.latest import LatestChain, latest_chain
from volfeed.publishing.chains.service import FAULTS, NoChainError
from volfeed.store.connection import Store
from volfeed.store.published import Published
from volfeed.store.serialisation import public_json
from volfeed.views.chain import chain_view
from volfeed.views.scene import Scene

_LEAST_SECONDS = 0.5  # between two books of one underlying, each of which costs the calibrator
_KEPT_SECONDS = 120.0  # of a chain or a reader that has not been asked for
_ROWS_AT_ONCE = 1000  # in a stream's message, which then stays under a megabyte
_NICENESS = 15

Answer = tuple[dict[str, Any], list[bytes]]


@dataclass
class _Built:
    chain: LatestChain
    checked_at: float

    def rows_of(self, table: pd.DataFrame) -> Any:
        return self._rows if table is self.chain.table else formats.json_rows(table)

    @cached_property
    def _rows(self) -> Any:
        return formats.json_rows(self.chain.table)


class _Worker:
    def __init__(self, settings: Settings, published: Published) -> None:
        self._settings, self._published = settings, published
        self._built: dict[str, _Built] = {}
        self._readers: dict[str, tuple[float, Sent]] = {}

    def answer(self, request: dict[str, Any]) -> Answer:
        name, form = request["underlying"], request["form"]
        oldest = time.monotonic() - _KEPT_SECONDS
        self._built = {key: own for key, own in self._built.items() if own.checked_at > oldest}
        self._readers = {key: own for key, own in self._readers.items() if own[0] > oldest}
        if not (built := self._as_of(name, request["asked_at"])):
            raise NoChainError(self._published.why_unfitted(name))
        chain, spec = built.chain, self._settings.spec(name, built.chain.market)
        answer = {"header": chain.header, "checked_at": built.checked_at}
        if form == "page":
            scene = Scene(chain.surface, spec.zone, chain=chain.table)
            return answer, [public_json(chain_view(scene, *request["expiries"]))]
        table = formats.narrowed(chain.table, request["expiries"], spec)
        if form == "changes":
            sent = self._readers.get(request["reader"], (0.0, Sent()))[1]
            self._readers[request["reader"]] = time.monotonic(), sent
            move = spec.ticks[0][1] if request["move"] is None else request["move"]
            moved, rows = sent.take(table, move), built.rows_of(table)
            rows = rows if moved is None else rows.filter(moved)
            starts = range(0, len(rows), _ROWS_AT_ONCE)
            parts = [formats.json_list(rows.slice(start, _ROWS_AT_ONCE)) for start in starts]
            return answer | {"full": moved is None}, parts
        if form == "json":
            return answer, [formats.json_list(built.rows_of(table))]
        if form == "csv":
            return answer, [formats.as_csv(table)]
        return answer, [formats.as_arrow(table, chain.header)]

    def _as_of(self, name: str, asked_at: float) -> _Built | None:
        """No older than the request. All who asked while it was being built share it."""
        built = self._built.get(name)
        if built and built.checked_at >= asked_at:
            return built
        summary = self._published.summary(name)
        if built and summary and summary["sequence"] != built.chain.seen:
            time.sleep(max(built.checked_at + _LEAST_SECONDS - time.monotonic(), 0.0))
        now = time.monotonic()
        if not (chain := latest_chain(self._published, name, built.chain if built else None)):
            return None
        if not (built and chain.table is built.chain.table):
            built = self._built[name] = _Built(chain, now)
        built.chain, built.checked_at = chain, now
        return built


def main() -> None:
    order, output = json.loads(sys.stdin.readline()), sys.stdout.buffer
    sys.stdout = sys.stderr
    settings = Settings.model_validate(order["settings"])
    worker = _Worker(settings, Published(Store(order["url"], settings.redis.prefix)))
    for count, line in enumerate(sys.stdin):
        parts: list[bytes] = []
        try:
            answer, parts = worker.answer(json.loads(line))
        except Exception as error:
            foreseen = {key: str(error) for key, kind in FAULTS.items() if isinstance(error, kind)}
            answer = foreseen or {"failed": f"{type(error).__name__} {error}"}
        output.write(json.dumps(answer | {"sizes": [*map(len, parts)]}).encode() + b"\n")
        output.writelines(parts)
        output.flush()
        if not count:  # only now, as on a busy machine it would take minutes to load
            os.nice(_NICENESS)
    os._exit(0)


if __name__ == "__main__":
    main()
