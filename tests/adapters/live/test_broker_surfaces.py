"""A recorded chain, through each broker's protocol and the real daemon, against its own fit.

Run with `-s` to see the gaps.
"""

import pandas as pd
import pytest

from tests.support.servers import CORE, until
from tests.support.venues.brokers import COLUMNS, never_closes, real_spx
from tests.support.venues.fix import Fix
from tests.support.venues.ibkr import Ibkr
from tests.support.venues.kis import Kis
from tests.support.venues.listener import vol_gap
from tests.support.venues.mqtt import Mqtt

pytestmark = pytest.mark.slow


def four_expiries(chain):
    ahead = (chain.expiry - pd.Timestamp.now("UTC")).dt.total_seconds() / 86_400
    closing = chain.expiry.dt.tz_convert("America/New_York").dt.hour > 10
    chosen = [chain.expiry[(ahead[closing] - days).abs().idxmin()] for days in (11, 30, 90, 180)]
    return chain[chain.expiry.isin(chosen) | chain.expiry.isna()]


def has_served_all(venue, polls_before):
    """Whether every line that can be had is taken, and the polls have come round."""
    held = [quote for line in list(venue.lines.values()) for quote in list(line.values())]
    listed = venue.listed_quotes()
    if isinstance(venue, Kis):
        codes = [code for _, code in venue.polled[polls_before:]]
        if len(codes) < len(set(codes)) + 60:
            return False
    return len(held) >= getattr(venue, "most_lines", len(listed)) - sum(
        map(venue.is_denied, listed)
    )


def surfaces_through_faults(venue, start):
    """Yield each stage's name, and the surface once the venue has served all that it will.

    Prices stand still. A surface keeps its wings from earlier prices where no quote holds them, so
    ticks that raced the daemon's start would make the gap depend on when its first fit came.
    """
    expiries = pd.DataFrame(venue.quotes).query("strike > 0").expiry.unique()
    month = pd.Timestamp.now("UTC") + pd.Timedelta(days=30)
    new = min(expiries, key=lambda expiry: abs(expiry - month))
    hidden = {*expiries[abs(expiries - new) < pd.Timedelta(days=3)]}
    venue.is_unlisted = lambda quote: quote["strike"] > 0 and quote["expiry"] in hidden
    if isinstance(venue, Kis):
        venue.ticks = []
        venue.config, venue.most_polls = f"{venue.config}\npolls_per_second = 200", 10_000
    config = f"models = []\n[[sources]]\n{venue.config}{never_closes(venue.underlying)}"
    daemon = start("run", *CORE, "--role", "adapters", config=config)

    def settled(with_new):
        def is_whole(document):
            quoted = {pd.Timestamp(own["expiry"]) for own in document["expiries"]}
            count = min(len(expiries) - (0 if with_new else len(hidden)), 4)
            whole = (len(quoted), bool(quoted & hidden)) == (count, with_new)
            return whole and document["status"] == "live"

        polls = len(getattr(venue, "polled", ()))
        daemon.surface(venue.underlying, is_whole)
        until(lambda: has_served_all(venue, polls))
        since = pd.Timestamp.now("UTC") + pd.Timedelta(seconds=1)
        return daemon.surface(
            venue.underlying, lambda own: is_whole(own) and pd.Timestamp(own["as_of"]) > since
        )

    def reconnect():
        lines = set(venue.lines)
        venue.do(venue.drop())
        until(lambda: venue.lines and not lines & set(venue.lines))

    yield "at first", settled(False)
    reconnect()
    yield "a dropped line", settled(False)

    venue.is_unlisted = lambda _: False
    if not isinstance(venue, Mqtt):  # the others' next list is minutes or hours away
        reconnect()
    yield "a new listing", (document := settled(True))

    if isinstance(venue, Mqtt):  # it has one subscription, and its rules are read at the start
        for refusing in (True, False):
            venue.do(venue.close())
            venue.refusing = refusing
            venue.do(venue.open())
            until(lambda: daemon.metric("source_events_total", event="refusal"))
        daemon.ready()
    else:
        held = [own for line in list(venue.lines.values()) for own in list(line.values())]
        calls = [own for own in held if own["kind"] == "call" and own["expiry"] in hidden]
        money = document["expiries"][1]["forward"]
        denied = min(calls, key=lambda own: abs(own["strike"] - money))
        venue.is_denied = lambda quote: quote is denied
        reconnect()
        until(lambda: daemon.metric("source_state", state="troubled"))
    yield "a refusal", settled(True)
    assert venue.offences == []


def worst_gap(documents, recorded, name):
    gaps = {stage: round(float(vol_gap(own, recorded)), 3) for stage, own in documents.items()}
    print(name, gaps)
    return max(gaps.values())


@pytest.mark.parametrize("kind", [Ibkr, Fix, Mqtt])
def test_the_surface_is_the_fit_of_the_recorded_spx(kind, start, tmp_path):
    """A gateway lists all 59 expiries."""
    recorded = real_spx()
    served = recorded if kind is Ibkr else four_expiries(recorded)
    with kind(tmp_path, served) as venue:
        documents = dict(surfaces_through_faults(venue, start))
    assert worst_gap(documents, recorded, kind.__name__) < 0.1


def test_kis_gives_the_fit_of_the_recorded_kospi200(start, tmp_path):
    """Three of the four expiries have no quote as far out as the 10-delta put."""
    with Kis(tmp_path) as venue:
        documents = dict(surfaces_through_faults(venue, start))
    recorded = pd.DataFrame(venue.quotes).query("strike > 0")[COLUMNS]
    assert worst_gap(documents, recorded, "Kis") < 0.1
