"""Logging in, and polling within the rate limit."""

import asyncio
import hashlib
import json
import os
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import httpx
from aiolimiter import AsyncLimiter

from volfeed.adapters.live.feed import FeedError
from volfeed.config.venues import KisSource

_BOOK_PATH = "/uapi/domestic-futureoption/v1/quotations/inquire-asking-price"
_BOOK = {
    "bid": "futs_bidp1",
    "ask": "futs_askp1",
    "bid_size": "bidp_rsqn1",
    "ask_size": "askp_rsqn1",
}
_TOO_FAST, _TOKEN_EXPIRED = "EGW00201", "EGW00123"
_LOGIN_PAUSE = 65.0  # a token is issued at most once a minute


class Rest:
    def __init__(self, source: KisSource, folder: Path) -> None:
        self._source = source
        self._key, self._secret = (
            s.get_secret_value() for s in (source.app_key, source.app_secret)
        )
        owner = hashlib.sha256(f"{source.rest_url} {self._key}".encode()).hexdigest()[:16]
        self._file = folder / f"kis-token-{owner}.json"
        self._token: dict[str, Any] = {"expires": 0}
        self._pace = AsyncLimiter(1, 1 / source.polls_per_second)
        self.approval_key: str | None = None  # a new one voids the last, so it is kept
        # The account's owner is notified of each new token, so it is kept across restarts.
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(self._file.read_text())
            self._token = {"token": str(saved["token"]), "expires": float(saved["expires"])}

    async def approve(self, client: httpx.AsyncClient) -> str:
        if self.approval_key is None:
            reply = await self._log_in(client, "/oauth2/Approval", "secretkey", "approval_key")
            self.approval_key = str(reply["approval_key"])
        return self.approval_key

    async def book(self, client: httpx.AsyncClient, market: str, code: str) -> dict[str, float]:
        """The top of one contract's book. Raise `ValueError` if it is refused."""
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
        reply = (await client.get(url, params=query, headers=headers)).json()
        if reply.get("rt_cd") == "0":
            return {name: float(reply["output2"][field]) for name, field in _BOOK.items()}
        if reply.get("msg_cd") == _TOKEN_EXPIRED:
            self._token["expires"] = 0
        elif reply.get("msg_cd") == _TOO_FAST:
            self._pace = AsyncLimiter(1, min(self._pace.time_period * 1.25, 2.0))
            await asyncio.sleep(1)
        raise ValueError(f"{reply.get('msg_cd')} {str(reply.get('msg1'))[:100]}")

    async def _access_token(self, client: httpx.AsyncClient) -> str:
        if time.time() > self._token["expires"] - 600:
            if time.time() < self._token.get("issued", 0) + _LOGIN_PAUSE:
                raise FeedError("a new token has been refused as expired", _LOGIN_PAUSE)
            reply = await self._log_in(client, "/oauth2/tokenP", "appsecret", "access_token")
            ends = datetime.fromisoformat(reply["access_token_token_expired"])
            expires = ends.replace(tzinfo=ZoneInfo("Asia/Seoul")).timestamp()
            self._token = {
                "token": reply["access_token"],
                "expires": expires,
                "issued": time.time(),
            }
            self._save()
        return str(self._token["token"])

    def _save(self) -> None:
        with suppress(OSError):  # it then lasts only as long as this process
            self._file.parent.mkdir(0o700, parents=True, exist_ok=True)
            with os.fdopen(
                os.open(self._file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w"
            ) as file:
                json.dump({"format": 1} | self._token, file)

    async def _log_in(self, client: httpx.AsyncClient, path: str, field: str, wanted: str) -> Any:
        body = {"grant_type": "client_credentials", "appkey": self._key, field: self._secret}
        reply = (await client.post(self._source.rest_url + path, json=body)).json()
        if wanted not in reply:
            code = reply.get("error_code") or reply.get("msg_cd")
            raise FeedError(f"the login was refused: {code}", _LOGIN_PAUSE)
        return reply
