"""What KIS's frames and polls mean. This has no socket, and reads no clock."""

import json
import math
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from volfeed.adapters.live.feed import UNREADABLE, VenueFeed, refusing
from volfeed.adapters.live.kis import wire
from volfeed.adapters.live.kis.master import INDEX, read_master
from volfeed.adapters.live.strike_selection import Listed, mid
from volfeed.market.contracts import ContractSpec
from volfeed.market.instants import to_instant

UNDERLYING = "KOSPI200"
SPOT = Listed(INDEX, "spot", 0, 0.0)
SEOUL = ZoneInfo("Asia/Seoul")


class Frames:
    def __init__(self, spec: ContractSpec, feed: VenueFeed) -> None:
        self._spec, self._feed = spec, feed
        self.listed: dict[str, Listed] = {}
        self.registered: dict[Listed, None] = {}  # asked for and not refused, oldest first
        self.streamed: dict[Listed, dict[str, float]] = {}  # the last tick of each
        self.level = math.nan  # the future's

    def hear(self, channel: str, frame: bytes) -> Any:
        """Return the stream's message if it is no data: a reply or a ping, for the caller."""
        with refusing(self._feed, f"a {channel} frame"):
            if channel == "stream":
                return self._hear_stream(frame.decode(errors="replace"))
            if channel == "poll":
                code, _, body = frame.partition(b" ")
                self._hear_poll(self.listed[code.decode()], json.loads(body))
            elif channel == "register":
                self.registered[self.listed[frame.decode()]] = None
            elif channel == "release":
                self._release(self.listed[frame.decode()])
            elif channel == "master":
                self._hear_master(frame)
            else:
                raise ValueError("its channel is unknown")
        return None

    def _hear_master(self, archive: bytes) -> None:
        """It comes first on each connection."""
        listed, unread = read_master(archive, self._spec)
        if unread:
            self._feed.refuse(f"{unread} rows of the master file cannot be read")
        self.listed = {own.code: own for own in (*listed, SPOT)}
        self.registered, self.streamed, self.level = {}, {}, math.nan

    def _hear_stream(self, text: str) -> Any:
        if text[:1] not in ("0", "1"):
            message = json.loads(text)
            if message["header"].get("tr_id") == "PINGPONG":
                self._hear_time(message["header"].get("datetime"))
                return message["header"]
            if "rt_cd" not in message["body"]:
                raise ValueError("it is neither a ping nor a reply")
            return message["header"] | {"body": dict(message["body"])}
        stream, records = wire.data_records(text)
        for record in records:
            listed = self.listed.get(record[0])
            try:
                if listed is None:
                    raise ValueError(f"the code {record[0][:20]!r} is not in the master file")
                if listed in self.registered:
                    self.streamed[listed] = wire.prices_of(stream, record)
                    self._put(listed, self.streamed[listed])
            except UNREADABLE as error:
                self._feed.refuse(f"a record is not understood: {error!r}")
                if listed and self.streamed.pop(listed, None):  # its last price has been replaced
                    self._put(listed, {})
        return None

    def _hear_time(self, text: object) -> None:
        try:
            told = datetime.strptime(str(text), "%Y%m%d%H%M%S").replace(tzinfo=SEOUL)
        except ValueError:
            return  # the ping must be answered all the same
        self._feed.clock(to_instant(told))

    def _hear_poll(self, listed: Listed, reply: Any) -> None:
        if reply["rt_cd"] == "0" and listed not in self.streamed:
            self._put_aging(listed, wire.polled_prices(reply))

    def _release(self, listed: Listed) -> None:
        self.registered.pop(listed, None)
        if prices := self.streamed.pop(listed, None):
            self._put_aging(listed, prices)

    def _put_aging(self, listed: Listed, prices: dict[str, float]) -> None:
        """A price that no tick will replace is tied to the future's level at its own time."""
        if not listed.strike:
            self._put(listed, prices)
        else:
            self._put(listed, prices | {"reference": self.level} if self.level > 0 else {})

    def _put(self, listed: Listed, prices: dict[str, float]) -> None:
        """The feed stamps it: the venue's times have no date and no fraction of a second."""
        if listed.kind == "future" and mid(prices) > 0:
            self.level = mid(prices)
        self._feed.put(listed.record(UNDERLYING) | prices)
