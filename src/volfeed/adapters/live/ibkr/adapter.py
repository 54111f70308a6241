"""Log in, and then find contracts and stream them side by side."""

import asyncio
import time

from volfeed.adapters.context import SpecOf
from volfeed.adapters.live.feed import FeedError, VenueFeed
from volfeed.adapters.live.ibkr.discovery import Chain, ListingError
from volfeed.adapters.live.ibkr.gateway import REPLY_SECONDS, Gateway
from volfeed.adapters.live.ibkr.messages import ByCode, Messages
from volfeed.adapters.live.ibkr.subscriptions import Subscriptions
from volfeed.adapters.live.strike_selection import counted
from volfeed.config.venues import IbkrSource
from volfeed.market.instants import DAY

RELIST_SECONDS = 600.0

_RETRY_SECONDS, _ROUND_SECONDS = 60.0, 0.1


class IbkrAdapter:
    def __init__(self, source: IbkrSource, spec_of: SpecOf) -> None:
        self._source, self._spec_of = source, spec_of
        self._instruments: ByCode = {}
        self._discovering: set[Chain] = set()
        names = dict.fromkeys(source.underlyings)
        self._chains = [Chain(name, spec_of(name), source.expiries) for name in names]

    async def run(self, feed: VenueFeed) -> None:
        source = self._source
        messages = Messages(source, self._spec_of, feed, self._instruments)
        gateway = Gateway(source, feed, messages)
        lines = Subscriptions(source.lines, feed, gateway, messages)
        try:
            await gateway.log_in()
            feed.begin("list")
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(gateway.watch())
                tasks.create_task(self._keep_listed(gateway, feed))
                while True:
                    lines.follow(self._chains)
                    self._excuse_silence(feed)
                    await asyncio.sleep(_ROUND_SECONDS)
        finally:
            gateway.close()

    async def _keep_listed(self, gateway: Gateway, feed: VenueFeed) -> None:
        passed = False
        while True:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._list(own, gateway, feed)) for own in self._chains]
            errors = [task.result() for task in tasks]
            options = [option for chain in self._chains for option in chain.options]
            if not options:
                raise FeedError("; ".join(errors), 10.0)
            if not passed:
                passed = True
                feed.passed("list", counted(options))
            self._forget_expired()
            await asyncio.sleep(_RETRY_SECONDS if any(errors) else RELIST_SECONDS)

    async def _list(self, chain: Chain, gateway: Gateway, feed: VenueFeed) -> str:
        def asking() -> None:
            if not any(own.options for own in self._chains):  # otherwise quotes are due meanwhile
                feed.begin("list", REPLY_SECONDS)

        problem = ""
        self._discovering.add(chain)
        try:
            await chain.discover(gateway, feed, asking)
        except ListingError as error:
            problem = str(error)
        finally:
            self._discovering.discard(chain)
        feed.report(f"list {chain.underlying}", problem or None)
        return problem

    def _excuse_silence(self, feed: VenueFeed) -> None:
        """Any quote ends an excuse, even the last one of a closed market that was found first."""
        found = any(chain.options for chain in self._chains)
        if found and not all(chain.options for chain in self._discovering):
            feed.begin("list", 1.0)

    def _forget_expired(self) -> None:
        past = time.time_ns() - DAY
        for code, own in list(self._instruments.items()):
            if 0 < own.listed.expiry < past:
                del self._instruments[code]
