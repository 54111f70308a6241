"""Logging in, the master file, and polling within the rate limit."""

import asyncio
import hashlib
import json
import os
import re
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from aiolimiter import AsyncLimiter

from volfeed.adapters.live.feed import UNREADABLE, FeedError
from volfeed.adapters.live.kis.frames import SEOUL
from volfeed.adapters.live.kis.wire import words_of
from volfeed.config.venues import KisSource

LOGIN_PAUSE = 65.0  # a token is issued at most once a minute

_LONGEST_PAUSE = 3600.0
_BOOK_PATH = "/uapi/domestic-futureoption/v1/quotations/inquire-asking-price"
_TOO_FAST = "EGW00201"
_BAD_TOKEN = ("EGW00121", "EGW00122", "EGW00123")  # invalid, not found, expired
_CIPHER = re.compile(rb'("(?:iv|key)"\s*:\s*")[^"]*')  # for order notices, sent with every grant


class _Token(NamedTuple):
    token: str = ""
    expires: float = 0.0
    issued: float = 0.0  # when one was last asked for


class Rest:
    """It outlives connections, since the venue limits logins."""

    def __init__(self, source: KisSource, folder: Path) -> None:
        self._source = source
        self._key = source.app_key.get_secret_value()
        self._secret = source.app_secret.get_secret_value()
        owner = hashlib.sha256(f"{source.rest_url} {self._key}".encode()).hexdigest()[:16]
        self._file = folder / f"kis-token-{owner}.json"
        self._token, self._unproven, self._trouble = _Token(), 0, ""
        self._period = 1 / source.polls_per_second
        self._pace: AsyncLimiter | None = None
        self.approval_key: str | None = None  # a new one voids the last, so it is kept
        # The account's owner is notified of each new token, so it is kept across restarts.
        with suppress(OSError, *UNREADABLE):
            saved = json.loads(self._file.read_text())
            issued = float(saved.get("issued", 0))
            self._token = _Token(str(saved["token"]), float(saved["expires"]), issued)

    def scrubbed(self, frame: bytes) -> bytes:
        """The venue's refusals may quote what they refuse."""
        for secret in filter(None, (self._key, self._secret, self._token.token, self.approval_key)):
            frame = frame.replace(secret.encode(), b"***")
        return _CIPHER.sub(rb"\1***", frame)

    async def approve(self, client: httpx.AsyncClient) -> None:
        self._pace = None  # a limiter belongs to one event loop
        if self.approval_key is None:
            reply = await self._log_in(client, "/oauth2/Approval", "secretkey", "approval_key")
            self.approval_key = str(reply["approval_key"])

    async def master(self, client: httpx.AsyncClient) -> bytes:
        try:
            reply = await client.get(self._source.master_url, follow_redirects=True)
        except httpx.HTTPError as error:
            raise FeedError(f"the master file cannot be fetched: {error!r}", 10.0) from None
        if not reply.is_success:
            raise FeedError(f"the master file cannot be fetched: HTTP {reply.status_code}", 10.0)
        return reply.content

    async def book(self, client: httpx.AsyncClient, market: str, code: str) -> tuple[bytes, str]:
        """The reply on one contract's book, and its words if it is a refusal."""
        self._pace = self._pace or AsyncLimiter(1, self._period)
        await self._pace.acquire()
        headers = {
            "authorization": f"Bearer {await self._access_token(client)}",
            "appkey": self._key,
            "appsecret": self._secret,
            "tr_id": "FHMIF10010000",
            "custtype": "P",
            "content-type": "application/json",
        }
        query = {"FID_COND_MRKT_DIV_CODE": market, "FID_INPUT_ISCD": code}
        url = self._source.rest_url + _BOOK_PATH
        body, reply, words = await self._call(client, "GET", url, params=query, headers=headers)
        if reply.get("rt_cd") == "0":
            self._unproven = 0
            return body, ""
        if reply.get("msg_cd") in _BAD_TOKEN:
            self._trouble = f"the token was refused: {words}"
            self._keep(_Token(issued=self._token.issued))
        elif reply.get("msg_cd") == _TOO_FAST:
            self._period, self._pace = min(self._period * 1.25, max(self._period, 2.0)), None
            await asyncio.sleep(1)
        return body, words

    async def _access_token(self, client: httpx.AsyncClient) -> str:
        """While new tokens are of no use, they are asked for ever less often."""
        now = time.time()
        if now > self._token.expires - 600:
            pause = min(LOGIN_PAUSE * 2 ** max(self._unproven - 1, 0), _LONGEST_PAUSE)
            if 0 <= (since := now - self._token.issued) < pause:
                raise FeedError(self._trouble or "a token has just been asked for", pause - since)
            self._unproven += 1
            self._keep(_Token(issued=now))
            try:
                reply = await self._log_in(client, "/oauth2/tokenP", "appsecret", "access_token")
            except FeedError as error:
                self._trouble = str(error)
                raise
            self._keep(_Token(str(reply["access_token"]), _expiry(reply, now), now))
        return self._token.token

    def _keep(self, token: _Token) -> None:
        self._token = token
        with suppress(OSError):  # it then lasts only as long as this process
            self._file.parent.mkdir(0o700, parents=True, exist_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
            with os.fdopen(os.open(self._file, flags, 0o600), "w") as file:
                json.dump({"format": 1} | token._asdict(), file)

    async def _log_in(self, client: httpx.AsyncClient, path: str, field: str, wanted: str) -> Any:
        given = {"grant_type": "client_credentials", "appkey": self._key, field: self._secret}
        url = self._source.rest_url + path
        body, reply, words = await self._call(client, "POST", url, json=given)
        if not reply.get(wanted):
            raise FeedError(f"the login was refused: {words}", LOGIN_PAUSE if body else 0.0)
        return reply

    async def _call(
        self, client: httpx.AsyncClient, method: str, url: str, **options: Any
    ) -> tuple[bytes, dict[str, Any], str]:
        """The body, what it says, and its words. An error may come with any status."""
        try:
            response = await client.request(method, url, **options)
        except httpx.HTTPError as error:
            cause = self.scrubbed(repr(error).encode()).decode()
            raise FeedError(f"cannot connect to {self._source.rest_url}: {cause}") from None
        body = self.scrubbed(response.content)
        try:
            reply = dict(json.loads(response.content))
        except UNREADABLE:
            return body, {}, f"HTTP {response.status_code} {body[:100].decode(errors='replace')}"
        return body, reply, self.scrubbed(words_of(reply).encode(errors="replace")).decode()


def _expiry(reply: Any, now: float) -> float:
    try:
        ends = datetime.fromisoformat(reply["access_token_token_expired"])
    except UNREADABLE:
        return now + 86_400  # should it end sooner, the venue will say so
    return ends.replace(tzinfo=SEOUL).timestamp()
