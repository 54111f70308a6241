"""Trades across venues. Prices are Black's at 50%, and each edge is worked out here by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.support.made_up import at
from tests.support.planting import alerts_of
from tests.support.venues.binance import Binance
from tests.support.venues.bybit import Bybit
from tests.support.venues.deribit import Deribit
from tests.support.venues.okx import Okx
from tests.support.venues.one_market import Market, simulate
from volfeed.config.loading import load_settings, parse_settings

INDEX, STRIKES = 100_000.0, np.arange(90_000, 110_001, 2500.0)
EXPIRY, SD, HALF, FEE = at() + pd.Timedelta(days=91.25), 0.25, 50.0, 30.0
IN_COIN = ("deribit", "okx")


def black(kind, strike, forward=INDEX, sd=SD):
    side, d1 = 1 if kind == "call" else -1, np.log(forward / strike) / sd + sd / 2
    return side * (forward * norm.cdf(side * d1) - strike * norm.cdf(side * (d1 - sd)))


def venue(name, second, index=INDEX, basis=0.0, sd=SD, discount=1.0, **moved):
    """`moved` has the dollars by which the call or the put at the money is dearer."""
    forward, unit = index * (1 + basis), index * (1 + basis) if name in IN_COIN else 1.0
    rows = [{"kind": "spot", "last": index}]
    for kind in ("call", "put"):
        mids = discount * black(kind, STRIKES, forward, sd) + moved.get(kind, 0) * (
            STRIKES == INDEX
        )
        rows += [
            {"kind": kind, "strike": k, "bid": (mid - HALF) / unit, "ask": (mid + HALF) / unit}
            for k, mid in zip(STRIKES, mids, strict=True)
        ]
    return pd.DataFrame(rows).assign(
        underlying="BTC", source=name, time=at(second), expiry=EXPIRY, bid_size=2.0, ask_size=3.0,
        premium="coin" if name in IN_COIN else "cash",
    )  # fmt: skip


def alerts(each_second, seconds=6, **parity):
    quotes = pd.concat([part for second in range(seconds) for part in each_second(second)])
    return alerts_of(quotes, load_settings("crypto", {"parity": parity}))


def across(found):
    return [own for own in found if "allowance" in own]


def legs(alert):
    return [(leg["side"], leg["kind"], leg["source"], leg["premium"]) for leg in alert["legs"]]


def test_a_bid_in_dollars_above_an_ask_in_coin_is_one_alert_with_both_venues_and_their_fees():
    (alert,) = alerts(lambda s: [venue("deribit", s), venue("bybit", s, call=400 * (s < 4))], 7)
    assert (alert["rule"], alert["strike"], alert["state"]) == ("crossed", INDEX, "resolved")
    assert legs(alert) == [("sell", "call", "bybit", "cash"), ("buy", "call", "deribit", "coin")]
    assert alert["edge_money"] == pytest.approx(400 - 2 * HALF - 2 * FEE, abs=0.1)
    assert alert["peak_edge"] == alert["edge"] == pytest.approx(0.0024, abs=1e-6)
    assert (alert["allowance"], alert["size"]) == (pytest.approx(0.001), 2)
    assert " on bybit, buy 100000 call at 0.0999764 on deribit)" in alert["message"]


@pytest.mark.parametrize(
    ("dearer", "parity", "count"),
    [
        (255, {}, 0),
        (265, {}, 1),
        (255, {"venue_allowance": 0.0009}, 1),
        (265, {"venue_fees": {"binance": 0.0004}}, 0),
        (255, {"venue_fees": {"bybit": 0}}, 1),
    ],
)
def test_the_edge_must_clear_both_fees_and_the_allowance(dearer, parity, count):
    found = alerts(lambda s: [venue("binance", s), venue("bybit", s, put=dearer)], **parity)
    assert len(across(found)) == count


@pytest.mark.parametrize(("bad", "sound"), [("okx", "binance"), ("binance", "okx")])
def test_a_box_across_two_venues_where_no_option_is_crossed_pays_its_edge_at_any_price(bad, sound):
    (alert,) = alerts(lambda s: [venue(sound, s), venue(bad, s, call=240, put=-240)])
    assert (alert["rule"], alert["strike"]) == ("box", INDEX)
    assert [leg[:3] for leg in legs(alert)] == [
        ("sell", "call", bad), ("buy", "put", bad), ("buy", "call", sound), ("sell", "put", sound),
    ]  # fmt: skip
    for price in (50_000, 100_000, 200_000):
        total = 0.0
        for leg in alert["legs"]:
            payoff = max((price - leg["strike"]) * (1 if leg["kind"] == "call" else -1), 0)
            unit, fee = (price, 0.0003 * price) if leg["premium"] == "coin" else (1, FEE)
            side = 1 if leg["side"] == "buy" else -1
            total += leg["ratio"] * (side * (payoff - leg["price"] * unit) - fee)
        assert total == pytest.approx(alert["edge_money"], abs=0.5)
    assert 150 < alert["edge_money"] < 175


def test_one_venues_own_chain_needs_its_fee_and_no_allowance():
    def found(dearer):
        return alerts(lambda s: [venue("bybit", s, call=dearer / 2, put=-dearer / 2)])

    (alert,) = found(4 * (HALF + FEE) + 10)
    assert (alert["edge"], "allowance" in alert) == (pytest.approx(10), False)
    assert found(4 * (HALF + FEE) - 10) == []


@pytest.mark.parametrize("discount", [1, 1 / 1.02])
def test_a_premium_in_dollars_may_be_undiscounted_or_discounted_at_the_basis(discount):
    def each(second):
        return [
            venue("okx", second, basis=0.02),
            venue("bybit", second, basis=0.02, discount=discount),
        ]

    assert across(alerts(each)) == []


def test_a_stablecoin_off_its_peg_shows_in_the_indices_and_is_no_trade():
    assert alerts(lambda s: [venue("deribit", s), venue("binance", s, index=1.02 * INDEX)]) == []


@pytest.mark.parametrize(("late", "count"), [(0, 0), (6, 0), (30, 0), (None, 1)])
def test_a_jump_in_volatility_alone_is_no_trade_against_a_venue_that_has_yet_to_be_heard(
    late, count
):
    """The last case is of a venue that is up to date, and has truly not moved."""

    def each(second):
        then = second - (late or 0)
        slow = venue("bybit", then, sd=SD + 0.02 * (then >= 3 and late is not None))
        return [venue("deribit", second, sd=SD + 0.02 * (second >= 3)), slow]

    assert len(alerts(each, 12, storm_size=3)) == count


def test_a_venue_that_falls_silent_in_a_jump_of_volatility_raises_nothing():
    def each(second):
        moved = venue("deribit", second, sd=SD + 0.02 * (second >= 3))
        return [moved, *[venue("bybit", second)] * (second < 3)]

    assert alerts(each, 14) == []


def test_any_source_of_dollar_premiums_puts_its_coins_on_one_footing_for_the_workers_too():
    sources = [{"type": "deribit"}, {"type": "bybit", "name": "b", "currencies": ["btc", "SOL"]}]
    given = parse_settings({"sources": sources, "parity": {"venue_fees": {"b": 0.0001}}}, "")
    settings = parse_settings(given.model_dump(exclude_unset=True, exclude={"sources"}), "")
    markets = [settings.market(name) for name in ("BTC", "SOL", "ETH")]
    assert markets == ["crypto-linear", "crypto-linear", "crypto-inverse"]
    assert settings.calibration("BTC").parity.venue_fees == {"deribit": 0.0003, "b": 0.0001}
    assert load_settings("deribit").calibration("BTC").parity.venue_fees == {}


DELAYS = {Deribit: 0.1, Okx: 0.5, Bybit: 2.0, Binance: 5.0}


@pytest.mark.parametrize(
    "faults",
    [
        {"delays": DELAYS | {Deribit: 8.0}, "restamped": [Deribit]},
        pytest.param({"delays": DELAYS | {Okx: 20.0}}, marks=pytest.mark.slow),
        pytest.param({"delays": DELAYS, "drops": [(Deribit, 5, 45)]}, marks=pytest.mark.slow),
    ],
)
def test_a_fall_of_three_per_cent_in_five_seconds_raises_nothing_and_stays_live(faults):
    seconds = 60 if "drops" in faults else 24
    outcome = simulate(Market(seconds, 5, slice(1, None, 3)), seconds, **faults)
    assert (outcome.alerts, {*map(str, outcome.statuses)}) == ([], {"live"})
    assert np.median(outcome.vol_errors) < 0.2


@pytest.mark.slow
def test_planted_violations_are_each_found_once():
    market = Market(120, 600, slice(1, None, 2))
    market.plant(range(8, 95, 3), 20, 0.004)
    alerts = simulate(market, 120, DELAYS).alerts
    across_two, stray = market.found(alerts)
    assert (len(alerts), stray) == (len(market.plants), [])
    assert across_two >= 0.95 * len(alerts)  # in the fall, one shows first within its own venue
