"""The whole configuration: a TOML file under `VOLFEED_...` variables under flags."""

import ipaddress
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt, SecretStr, model_validator

from volfeed.config.alerts import Receiver
from volfeed.config.calibration import CalibrationSettings
from volfeed.config.crypto import CryptoSource, DollarSource
from volfeed.config.live_notes import MAX_NOTES, LiveNote, NoteName
from volfeed.config.section import Secret, Section, starting_with
from volfeed.config.sources import Source
from volfeed.config.venues import LiveSource, MqttOut
from volfeed.market.calendars import check_calendar
from volfeed.market.contracts import ContractSpec, underlying_name
from volfeed.market.markets import PLAIN, checked_market, in_words, market_of, terms_of
from volfeed.market.quotes import Origin

REDIS_SCHEMES = ("redis", "rediss", "unix", "redis+sentinel", "rediss+sentinel")

_SECTIONS = [name for name in CalibrationSettings.model_fields if name not in ("models", "events")]
# Built-in hours that would not fit a day session of the user's own.
_AROUND_THE_DAY = ("curb", "night", "new_year_opens", "special_days")
_BEHIND = 2.0  # seconds, from which a venue gives way to the others in the fit
_TERMS = ("market", "contract")
_RELOADED = (
    *CalibrationSettings.model_fields,
    "stale_seconds",
    "fit_interval_seconds",
    "fit_timeout_seconds",
    "receivers",
    "notes",
    "note_stale_seconds",
)


class RedisSettings(Section):
    url: Annotated[Secret, starting_with(*REDIS_SCHEMES)] | None = None
    server: Path | None = None  # the program to embed when there is no url
    prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,64}$")] = "volfeed"
    max_stream_quotes: Annotated[int, Field(ge=1000)] = 300_000
    max_stream_surfaces: PositiveInt = 100
    lease_seconds: Annotated[float, Field(ge=1)] = 6.0

    @property
    def compresses(self) -> bool:
        """Quotes that go to the embedded server's disk. An earlier release may share any other."""
        return self.url is None


def _hard_to_guess(token: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]{16,512}", token.get_secret_value()):
        raise ValueError("must be 16 to 512 printable ASCII characters, with no space")
    return token


class HttpSettings(Section):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8642
    read_token: Annotated[Secret, AfterValidator(_hard_to_guess)] | None = None
    post_token: Annotated[Secret, AfterValidator(_hard_to_guess)] | None = None
    names: tuple[str, ...] = ()  # by which a proxy in front is reached
    max_body_bytes: PositiveInt = 32 * 2**20
    requests_per_second: PositiveFloat = 1000.0
    max_streams: PositiveInt = 256
    stream_bytes_per_second: PositiveInt = 16 * 2**20

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.read_token is None and not is_loopback(self.host):
            raise ValueError(f"listening on {self.host!r} needs a read_token")
        if self.read_token is not None and self.read_token == self.post_token:
            raise ValueError("read_token and post_token must differ")
        return self


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class ReplaySettings(Section):
    fit_seconds: PositiveFloat = 1.0


class RecorderSettings(Section):
    enabled: bool = True
    path: Path | None = None
    cadence_seconds: Annotated[float, Field(ge=0.001)] = 60.0
    quotes: bool = False
    retention_days: PositiveFloat = 30.0


def _known_calendar(contract: ContractSpec) -> ContractSpec:
    if "calendar" in contract.model_fields_set:
        check_calendar(contract.calendar)
    return contract


class UnderlyingSettings(CalibrationSettings):
    market: Annotated[str, AfterValidator(checked_market)] | None = None
    contract: Annotated[ContractSpec, AfterValidator(_known_calendar)] = PLAIN
    official_closes: dict[date, PositiveFloat] = Field(default_factory=dict)  # for live notes


def _normal_names(given: dict[str, UnderlyingSettings]) -> dict[str, UnderlyingSettings]:
    return {underlying_name(name): settings for name, settings in given.items()}


def _named_apart(sources: tuple[Source, ...]) -> tuple[Source, ...]:
    """A live source's quotes are withdrawn by its name."""
    names = [source.name for source in sources]
    for source in sources:
        if isinstance(source, LiveSource) and names.count(source.name) > 1:
            raise ValueError(f"two are called {source.name}: give each a name of its own")
    return sources


def _told_apart(receivers: tuple[Receiver, ...]) -> tuple[Receiver, ...]:
    """Each one's place in the alerts stream is kept under its name."""
    if len({receiver.label for receiver in receivers}) < len(receivers):
        raise ValueError("two of them share a name or a type: give each a name of its own")
    return receivers


class Settings(CalibrationSettings):
    data_dir: Path | None = None
    stale_seconds: PositiveFloat = 30.0
    fit_interval_seconds: Annotated[float, Field(ge=0, le=10)] = 0.0
    fit_timeout_seconds: PositiveFloat = 5.0
    max_underlyings: PositiveInt = 256
    redis: RedisSettings = RedisSettings()
    http: HttpSettings = HttpSettings()
    log: LogSettings = LogSettings()
    replay: ReplaySettings = ReplaySettings()
    recorder: RecorderSettings = RecorderSettings()
    sources: Annotated[tuple[Source, ...], AfterValidator(_named_apart)] = ()
    receivers: Annotated[tuple[Receiver, ...], AfterValidator(_told_apart)] = ()
    mqtt_out: MqttOut | None = None
    underlyings: Annotated[dict[str, UnderlyingSettings], AfterValidator(_normal_names)] = Field(
        default_factory=dict
    )
    notes: dict[NoteName, LiveNote] = Field(default_factory=dict, max_length=MAX_NOTES)
    note_stale_seconds: PositiveFloat = 180.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for name in ("", *self.underlyings):
            carry = self.calibration(name).carry
            if carry.policy == "schedule" and not carry.zero_rates:
                where = f"underlyings.{name}.carry" if name else "carry"
                raise ValueError(f'{where}: policy "schedule" needs a rate or a rate_curve')
        return self

    @model_validator(mode="after")
    def _with_venues(self) -> Self:
        """A coin that some venue quotes in dollars gets the terms on which its venues are one
        market. They go into its own table, since the workers are not told of the sources."""
        venues = [source for source in self.sources if isinstance(source, CryptoSource)]
        for name in {n for own in venues if isinstance(own, DollarSource) for n in own.markets}:
            own, given = self.underlyings.get(name, _NOTHING_SET), self.calibration(name)
            fees = {source.name: source.fee for source in venues if name in source.markets}
            parity = own.parity.model_copy(update={"venue_fees": fees | given.parity.venue_fees})
            terms = {"market": own.market or "crypto-linear", "parity": parity}
            if "source_silence_seconds" not in given.filter.model_fields_set:
                terms["filter"] = own.filter.model_copy(update={"source_silence_seconds": _BEHIND})
            self.underlyings[name] = own.model_copy(update=terms)
            self.model_fields_set.add("underlyings")
        return self

    @property
    def calibrations(self) -> list[CalibrationSettings]:
        """The general settings, and those of each underlying that has its own."""
        return [self.calibration(name) for name in ("", *self.underlyings)]

    def reloaded(self, new: Self) -> tuple[Self, list[str]]:
        """These settings with what can change while running, and the names of what cannot."""
        taken = {name: getattr(new, name) for name in _RELOADED}
        taken["underlyings"] = {
            name: new.underlyings.get(name, _NOTHING_SET).model_copy(
                update={
                    key: getattr(self.underlyings.get(name, _NOTHING_SET), key) for key in _TERMS
                }
            )
            for name in new.underlyings | self.underlyings
        }
        fixed = (name for name in type(self).model_fields if name not in taken)
        left = [name for name in fixed if getattr(self, name) != getattr(new, name)]
        names = taken["underlyings"]
        left += [f"underlyings.{n}.contract" for n in names if self.spec(n) != new.spec(n)]
        return self.model_copy(update=taken), left

    def in_market(self, market: str | None) -> Self:
        """With the market that a flag names, if any, in place of those that are configured."""
        return self if market is None else self.with_each_underlying(market=checked_market(market))

    def with_each_underlying(self, **flags: Any) -> Self:
        """Put these flags' values in place of each underlying's own settings."""
        own = {name: given.model_copy(update=flags) for name, given in self.underlyings.items()}
        return self.model_copy(update={"underlyings": own})

    def market(self, underlying: str, chosen: str = "") -> str:
        """The configured one; else that `chosen` by the quotes, or by the name; else empty."""
        own = self.underlyings.get(underlying, _NOTHING_SET).market
        return own or chosen or market_of(underlying)

    def spec(self, underlying: str, chosen: str = "") -> ContractSpec:
        """The terms of its `market`, or the plain defaults, under the configured ones."""
        spec = terms_of(underlying, self.market(underlying, chosen))
        given = self.underlyings.get(underlying, _NOTHING_SET).contract
        if not (changed := {key: getattr(given, key) for key in given.model_fields_set}):
            return spec
        if changed.keys() & {"opens", "closes"}:
            changed = {key: getattr(PLAIN, key) for key in _AROUND_THE_DAY} | changed
        return spec.model_copy(update=changed)

    def origin(self, underlying: str, read: Origin | None) -> Origin:
        """What a reader made of the quotes, with the market settled. Unless a flag or a setting
        has named that, its terms are among the assumptions."""
        read, own = read or Origin(), self.underlyings.get(underlying, _NOTHING_SET)
        market = self.market(underlying, read.market)
        assumed = {topic: told for topic, told in read.assumed.items() if topic != "market"}
        spec = self.spec(underlying, market)
        if not (own.market or read.named or (not market and spec is not PLAIN)):
            assumed["market"] = (
                f"{market or 'none is known, so the plain terms'}: {in_words(spec)}, unless a "
                f"quote says otherwise (--market, or underlyings.{underlying}.market)"
            )
        return Origin(market, assumed, read.named)

    def calibration(self, underlying: str) -> CalibrationSettings:
        """The general settings, under those of this underlying."""
        own = self.underlyings.get(underlying, _NOTHING_SET)
        merged: dict[str, Any] = {
            name: getattr(own, name).over(getattr(self, name)) for name in _SECTIONS
        }
        merged["filter"] = merged["filter"].with_preset(underlying)
        merged["models"] = own.models if "models" in own.model_fields_set else self.models
        merged["events"] = (*self.events, *own.events)
        return CalibrationSettings.model_construct(**merged)


_NOTHING_SET = UnderlyingSettings()
