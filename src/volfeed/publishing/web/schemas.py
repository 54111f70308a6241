"""The shapes of what the routes take and give. They describe: nothing passes through them."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Status = Literal["live", "stale", "degraded"]
Side = Literal["call", "put"]
Exercise = Literal["european", "american"]


class Problem(BaseModel):
    detail: str


class Leg(BaseModel):
    kind: Side
    expiry: str
    strike: float
    ratio: float = Field(description="Negative for a leg that the buyer sells")


class Quote(BaseModel):
    """The quote record. An absent or null field means none."""

    underlying: str
    kind: Literal["call", "put", "future", "spot", "structure"]
    time: str | None = Field(None, description="ISO 8601; with no offset, the exchange's zone")
    expiry: str | None = Field(None, description="The instant of the fixing, or its date")
    strike: float | None = None
    bid: float | None = None
    ask: float | None = None
    bid_size: float | None = None
    ask_size: float | None = None
    last: float | None = None
    volume: float | None = None
    open_interest: float | None = None
    source: str | None = None
    exercise: Exercise | None = None
    premium: Literal["cash", "coin"] | None = None
    reference: float | None = Field(None, description="The level at which the price holds")
    reference_kind: Literal["future", "spot", "forward"] | None = None
    legs: list[Leg] | None = None
    code: str | None = Field(None, description="With strikes and expiries, in place of legs")
    strikes: list[float] | None = None
    expiries: list[str] | None = None
    delta: float | None = None
    ttl_seconds: float | None = None


class JudgedQuote(Quote):
    model_price: float | None = Field(description="In the quote's own unit")
    rejected: str | None = Field(description="Why it is kept out of the fit")


class Fault(BaseModel):
    line: int
    cause: str


class Refusal(BaseModel):
    underlying: str
    source: str | None
    quotes: int
    cause: str


class Receipt(BaseModel):
    received: int
    malformed: int
    faults: list[Fault]
    over_limit: list[str] = Field(description="Underlyings beyond max_underlyings")
    refused: list[Refusal] = Field(description="Those, and any source that there is no room for")


class Quality(BaseModel):
    quotes: int
    rejected: int
    two_sided: int
    inside: float | None
    rms_vol_error: float | None
    vol_error_bar: float
    reliable: bool = Field(True, description="If not, `skipped` says why")


class Smile(BaseModel):
    strikes: list[float]
    vols: list[float | None]


class Mixture(BaseModel):
    """A call is discount x F x the sum of weight x Black(mean, K / F, width)."""

    weights: list[float]
    means: list[float]
    widths: list[float]


class Front(BaseModel):
    expiry: datetime
    forward: float
    atm_vol: float


class Expiry(Front):
    years: float
    discount: float
    implied_dividends: float | None
    ex_event_vol: float | None = Field(None, description="At the money, without the events")
    tilt: float = Field(0.0, description="The rise of log forward variance since the expiry before")
    basis: Literal["quotes", "structures", "interpolated", "heston"]
    stale: bool
    quoted_moneyness: list[float] | None
    quality: Quality
    smile: Smile
    mixture: Mixture


class Clock(BaseModel):
    """Volatility time, linear between its knots. With none it is the calendar."""

    knots: list[int] = Field(description="Seconds since 1970")
    readings: list[float] = Field(description="Years")
    scatter: float


class Event(BaseModel):
    name: str | None
    time: datetime
    implied_move: float | None = Field(description="One standard deviation, as a fraction")
    origin: Literal["configured", "found"]
    between: list[datetime] | None
    variance: float | None
    variance_error: float | None


class ConstantMaturity(BaseModel):
    days: int
    atm_vol: float
    extrapolated: bool = Field(description="Far beyond the quoted expiries")


class Carry(BaseModel):
    years: list[float]
    forwards: list[float]
    discounts: list[float]
    dividends: list[list[float]] = Field(description="Pairs of years and amount")
    dividends_implied: bool = Field(False, description="From the quotes, not from a schedule")
    borrow: float | None = Field(None, description="The cost a year of being short the stock")
    future_per_expiry: bool = Field(False, description="Forwards are then linear between expiries")
    on_future: bool = Field(False, description="Exercise delivers a future")
    implied_spot: float | None = Field(None, description="Of a stock, from its American options")


class ModelFit(BaseModel):
    params: dict[str, float]
    error: float
    quotes: int
    at_bounds: list[str]
    inside: float | None
    seconds: float | None
    expiries: list[dict[str, Any]]
    standard_errors: dict[str, float] = Field({}, description="Of Heston's parameters")


class Session(BaseModel):
    """The trading session that is running, or else the next. No times if it never closes."""

    state: Literal["open", "closed"]
    name: Literal["day", "curb", "night"]
    opens_at: datetime | None
    closes_at: datetime | None


class Published(BaseModel):
    underlying: str
    sequence: int = Field(description="It rises, and may jump")
    as_of: datetime
    published_at: datetime
    status: Status
    session: Session | None = None
    market: str | None = Field(None, description="The named set of contract terms")
    spot: float | None
    models: dict[str, ModelFit]


class Surface(Published):
    """The surface document, from which the surface can be rebuilt exactly."""

    version: Literal[1] = Field(alias="schema")
    assumed: dict[str, str] = Field({}, description="By topic, with the flag that changes it")
    implied_spot: float | None = Field(None, description="The level that the greeks are taken by")
    stickiness: float | None = Field(None, description="The smile's response to the level")
    expiries: list[Expiry]
    extension: list[Expiry]
    constant_maturity: list[ConstantMaturity] = []
    clock: Clock | None = None
    events: list[Event] = []
    carry: Carry
    skipped: dict[str, str]


class Summary(Published):
    age_seconds: float
    expiries: int
    front: Front
    atm_30d: float
    atm_30d_extrapolated: bool = False
    inside: float | None
    error: float | None


class Value(BaseModel):
    as_of: datetime
    status: Status
    expiry: datetime
    years: float
    strike: float
    kind: Side
    forward: float
    discount: float
    extrapolated: bool
    implied_vol: float | None
    local_vol: float | None
    price: float | None
    delta: float | None
    gamma: float | None
    vega: float | None
    theta: float | None
    rho: float | None
    vanna: float | None
    volga: float | None
    charm: float | None
    smile_delta: float | None
    vol_error_bar: float | None
    exercise: Exercise


class ChainRow(BaseModel):
    """Prices are in the quote's own unit, and greeks in the strike's currency."""

    expiry: datetime
    strike: float
    kind: Side
    bid: float | None
    ask: float | None
    theo: float | None
    vol: float | None
    bid_vol: float | None
    ask_vol: float | None
    edge: float | None = Field(description="Positive above the ask, and negative below the bid")
    delta: float | None
    smile_delta: float | None
    gamma: float | None
    vega: float | None
    theta: float | None
    rho: float | None
    vanna: float | None
    volga: float | None
    charm: float | None
    volume: float | None
    open_interest: float | None
    rejected: str | None
    coin_delta: float | None = Field(None, description="Of a coin's options: net of the premium")


class Order(BaseModel):
    side: Literal["buy", "sell"]
    kind: Literal["call", "put", "future", "spot"]
    expiry: datetime | None
    strike: float | None
    ratio: float
    price: float
    premium: Literal["cash", "coin"] | None = None
    size: float | None
    age_seconds: float
    source: str | None


class Trade(BaseModel):
    """A riskless trade. Once it has gone, its edge is 0 and it has no legs."""

    model_config = ConfigDict(extra="allow")

    edge: float
    edge_money: float | None
    legs: list[Order]


class Alert(BaseModel):
    """Each rule adds evidence of its own."""

    model_config = ConfigDict(extra="allow")

    version: Literal[1] = Field(alias="schema")
    id: str
    type: str
    rule: str
    state: Literal["firing", "resolved"]
    underlying: str
    since: datetime
    message: str
    resolved_at: datetime | None = None
    expiry: datetime | None = None
    strike: float | None = None
    edge: float | None = None
    allowance: float | None = Field(None, description="What an edge across venues had to clear")
    edge_money: float | None = None
    currency: str | None = None
    size: float | None = None
    legs: list[Order] | None = None
    count: int | None = Field(None, description="Of a storm: its bad strikes")
    by_expiry: dict[str, list[float]] | None = Field(None, description="Of a storm: those strikes")
    trades: list[Trade] | None = Field(None, description="Of a storm: the three best")
    present: Trade | None = Field(None, description="The same evidence as of its `as_of`")
    stale: bool | None = Field(None, description="Whether its quotes have stopped, or come late")


class Readiness(BaseModel):
    status: Literal["ready", "not ready"]
    obstacles: list[str]
    warnings: list[str]
    sources: dict[str, str]
    closed: dict[str, datetime] = Field(description="When each closed market opens")


PUBLISHED: dict[str, type[BaseModel]] = {"quote": Quote, "surface": Surface, "alert": Alert}
