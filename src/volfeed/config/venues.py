"""The `[[sources]]` tables of live feeds, and the MQTT broker that surfaces go out to."""

from importlib.metadata import entry_points
from typing import Annotated, Any, Literal
from urllib.parse import unquote, urlsplit

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    FilePath,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    field_validator,
    model_validator,
)

from volfeed.config.section import Name, Port, Secret, Section, fetched, starting_with
from volfeed.market.contracts import root_name, underlying_name
from volfeed.market.trading_hours import SessionName

ENTRY_POINTS = "volfeed.adapters"

Root = Annotated[str, AfterValidator(root_name)]
WebSocketUrl = Annotated[str, starting_with("wss", "ws")]
WebUrl = Annotated[str, starting_with("https", "http")]


class Confidential(Section):
    def secret_words(self) -> list[str]:
        """Longest first, so that one within another leaves no part of that one showing."""
        values = [v for _, own in self for v in (own.values() if isinstance(own, dict) else [own])]
        words: set[str] = set()
        for secret in (v.get_secret_value() for v in values if isinstance(v, SecretStr)):
            password = urlsplit(secret).password if secret.startswith("mqtt") else None
            words.update(filter(None, (secret, password, unquote(password or ""))))
        return sorted(words, key=len, reverse=True)

    def scrubbed(self, text: str) -> str:
        """The text of an error, without any of this table's secrets."""
        for word in self.secret_words():
            text = text.replace(word, "***")
        return text


class LiveSource(Confidential):
    name: Name
    silence_seconds: PositiveFloat = 30.0

    @property
    def markets(self) -> tuple[str, ...]:
        """Its underlyings, as far as they are known before it has quoted."""
        return ()

    @property
    def sessions(self) -> tuple[SessionName, ...]:
        """Those that it carries, if not all."""
        return ()

    def market_of(self, underlying: str) -> str:
        """Where the source knows it better than the name tells."""
        return ""


class Tls(Section):
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None


class Broker(Confidential, Tls):
    url: Annotated[Secret, starting_with("mqtt", "mqtts")] = SecretStr("mqtt://localhost:1883")
    username: str | None = None
    password: Secret | None = None

    @field_validator("url")
    @classmethod
    def _has_a_place(cls, url: SecretStr) -> SecretStr:
        try:
            parts = urlsplit(url.get_secret_value())
            if parts.hostname and parts.port != 0:
                return url
        except ValueError:
            pass
        raise ValueError("needs a host, and a number for its port")


class MqttOut(Broker):
    topic: Annotated[str, Field(pattern=r"^[^#+\x00]{1,200}$")] = "volfeed"


class MqttSource(LiveSource, Broker):
    type: Literal["mqtt"]
    name: Name = "mqtt"
    topic: Annotated[str, Field(min_length=1)] = "quotes/#"
    # Which leg a broker's price buys. Unset, a line that does not say is refused.
    risk_reversal_buys: Literal["call", "put"] | None = None
    ratio_buys: Literal["near", "far"] | None = None


class KisSource(LiveSource):
    type: Literal["kis"]
    name: Name = "kis"
    app_key: Secret
    app_secret: Secret
    url: WebSocketUrl = "ws://ops.koreainvestment.com:21000/tryitout"
    rest_url: WebUrl = "https://openapi.koreainvestment.com:9443"
    master_url: WebUrl = "https://new.real.download.dws.co.kr/common/master/fo_idx_code_mts.mst.zip"
    lines: Annotated[int, Field(ge=3)] = 40
    expiries: PositiveInt = 4
    polls_per_second: PositiveFloat = 4.0
    hours: Literal["auto", "day", "night"] = "auto"

    @property
    def markets(self) -> tuple[str, ...]:
        return ("KOSPI200",)

    @property
    def sessions(self) -> tuple[SessionName, ...]:
        return () if self.hours == "auto" else (self.hours,)


class IbkrSource(LiveSource):
    type: Literal["ibkr"]
    name: Name = "ibkr"
    host: str = "127.0.0.1"
    port: Port = 4001
    client_id: PositiveInt = 17
    underlyings: Annotated[
        tuple[Literal["SPX", "SX5E", "NIKKEI225", "HSCEI", "KOSPI200"], ...], Field(min_length=1)
    ] = ("SPX",)
    lines: Annotated[int, Field(ge=5)] = 90
    expiries: PositiveInt = 4
    allow_delayed: bool = False

    @property
    def markets(self) -> tuple[str, ...]:
        return self.underlyings


class FixSource(LiveSource, Tls):
    type: Literal["fix"]
    name: Name = "fix"
    host: str
    port: Port
    sender: str
    target: str
    symbols: Annotated[dict[str, Root], Field(min_length=1)]  # the venue's, to the underlying
    username: str | None = None
    password: Secret | None = None
    tls: bool = False
    heartbeat_seconds: PositiveInt = 30
    logon_fields: dict[PositiveInt, Secret] = Field(default_factory=dict)
    requests_per_second: PositiveFloat = 100.0

    @field_validator("logon_fields")
    @classmethod
    def _are_free(cls, fields: dict[int, SecretStr]) -> dict[int, SecretStr]:
        if taken := fields.keys() & {8, 9, 10, 34, 35, 43, 49, 52, 56, 122}:
            raise ValueError(f"tag {min(taken)} is written by the session itself")
        return fields

    @property
    def markets(self) -> tuple[str, ...]:
        return tuple(map(underlying_name, self.symbols.values()))


class PluginSource(LiveSource):
    """A third party's adapter. The other keys of its table are its own."""

    model_config = ConfigDict(extra="allow")

    type: str

    @model_validator(mode="before")
    @classmethod
    def _installed(cls, table: Any) -> Any:
        kind = table.get("type") if isinstance(table, dict) else None
        if not (isinstance(kind, str) and entry_points(group=ENTRY_POINTS, name=kind)):
            raise ValueError(f"the type {kind!r} is neither built in nor an installed adapter")
        return {"name": kind} | {key: fetched(value) for key, value in table.items()}

    @property
    def options(self) -> dict[str, Any]:
        return {
            key: value.get_secret_value() if isinstance(value, SecretStr) else value
            for key, value in (self.model_extra or {}).items()
        }
