import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volfeed
from tests.support import planting, real_data, scenarios
from tests.support.made_up import at, chain, shifted, with_rows
from tests.support.planting import alerts_of
from volfeed.market.instants import SECOND, to_iso
from volfeed.monitors.arbitrage.strike_ladder import cheaper_covers

FUTURE = {"kind": "future", "expiry": at(days=91), "bid": 100.74, "ask": 100.76}


def found(quotes, **config):
    alerts = volfeed.fit(quotes, models=[], config=config).alerts
    return [(alert["rule"], alert["strike"]) for alert in alerts]


def stream(*errors, seconds=0.5):
    return pd.concat(shifted(chain(n * seconds), error) for n, error in enumerate(errors))


@pytest.mark.parametrize("name", ["SPX", "SPXW", "RUT", "SPY", "KOSPI200", "KRX"])
def test_clean_chains_and_bare_closes_raise_nothing(name):
    assert volfeed.fit(real_data.chain(name), models=[]).alerts == []


def test_the_real_sub_second_boxes_show_with_no_persistence():
    config = {"parity": {"persistence_seconds": 0, "resolve_seconds": 0, "storm_size": 100}}
    boxes = [a for a in alerts_of(real_data.chain("KOSPI200"), config) if a["rule"] == "box"]
    lasted = [pd.Timestamp(a["resolved_at"]) - pd.Timestamp(a["since"]) for a in boxes]
    assert {alert["expiry"][:10] for alert in boxes} == {"2011-03-10"}
    assert {alert["since"][17:19] for alert in boxes} == {"00", "21", "24"}
    assert max(lasted).total_seconds() <= 0.53


@pytest.mark.parametrize(
    ("name", "terms", "config", "seeds"),
    [
        (real_data.KOSPI200, (2.5, 5, 0.01, 0.03, 0.02), planting.FREE, 10),
        pytest.param(
            real_data.ES, (120, 2400, 0.25, 0.016), planting.FREE, 1, marks=pytest.mark.slow
        ),
    ],
)
def test_planted_violations_are_found_once_at_their_strike(name, terms, config, seeds):
    quotes = volfeed.read_quotes(real_data.path(name))
    scores = [planting.trial(quotes, seed, terms, config) for seed in range(seeds)]
    count, right, stray = np.sum(scores, axis=0)
    assert count > 50
    assert right >= 0.99 * count
    assert stray <= 0.01 * count


@pytest.mark.parametrize("underlying", ["KOSPI200", "SPX"])
def test_the_simulators_violations_are_found_and_its_bad_prints_are_not_alerts(underlying):
    market = scenarios.simulated(underlying, parity_violation_seconds=20, bad_print_share=0.002)
    frames, labels = zip(*scenarios.steps(market, 400, 0.25), strict=True)
    truth = [
        (to_iso(p.expiry), p.strike) for s in labels for p in s if p.what == "parity_violation"
    ]
    assert [(a["expiry"], a["strike"]) for a in alerts_of(pd.concat(frames))] == truth
    assert len(truth) == 5


def test_an_alert_carries_the_trade():
    config = {"carry": {"rate": 0.03}, "parity": {"option_fee": 0.01, "rate_uncertainty": 0}}
    config["underlyings"] = {"XYZ": {"contract": {"multiplier": 100, "currency": "USD"}}}
    result = volfeed.fit(with_rows(shifted(chain(), 0.5), FUTURE), config=config)
    (alert,) = result.alerts
    call, put, future = alert["legs"]
    assert (alert["type"], alert["rule"], alert["state"]) == ("parity", "conversion", "firing")
    assert [(leg["side"], leg["kind"]) for leg in alert["legs"]] == [
        ("sell", "call"), ("buy", "put"), ("buy", "future"),
    ]  # fmt: skip
    edge = call["price"] - put["price"] - np.exp(-0.03 * 91 / 365) * (future["price"] - 100) - 0.02
    assert alert["edge"] == pytest.approx(edge, abs=1e-4)
    assert alert["edge_money"] == pytest.approx(100 * edge, abs=0.02)
    assert (call["size"], put["size"], call["age_seconds"]) == (10, 20, 0)
    assert result.quotes.rejected.notna().sum() == 1


def test_only_executable_prices_count():
    bad = shifted(chain(), 0.2)
    assert found(bad) == [("box", 100)]
    assert found(shifted(chain(), 0.07)) == []
    assert found(bad, parity={"option_fee": 0.05}) == []
    assert found(bad, parity={"min_size": 50}) == []
    assert found(bad.assign(bid_size=0.0, ask_size=0.0)) == []
    assert found(bad.assign(source="slow"), filter={"polled_sources": ["slow"]}) == []
    assert found(bad.assign(time=bad.time.mask(bad.strike == 100, at(-3600)))) == []
    assert found(bad.assign(last=bad.ask, bid=np.nan, ask=np.nan)) == []


def test_a_future_out_of_line_is_one_alert_and_an_index_is_none():
    cheap = FUTURE | {"bid": 100.2, "ask": 100.22}
    assert [rule for rule, _ in found(with_rows(chain(), cheap))] == ["conversion"]
    assert found(with_rows(chain(), cheap | {"expiry": at(6.5 * 3600, days=91)})) == []
    assert found(with_rows(chain(), {"kind": "spot", "last": 95.0})) == []
    spot = {"kind": "spot", "bid": 99.0, "ask": 99.02}
    assert [rule for rule, _ in found(with_rows(chain(days=[91]), spot))] == ["conversion"]
    assert found(with_rows(chain(), spot | {"bid": 101.0, "ask": 101.02})) == []  # dividends


def test_coin_premiums():
    quotes = chain(rate=0.0, underlying="BTC")
    quotes[["bid", "ask"]] /= 100
    assert found(quotes) == []
    (alert,) = volfeed.fit(shifted(quotes, -0.002, 110, "put"), config=planting.FREE).alerts
    assert (alert["rule"], alert["strike"]) == ("box", 110)
    assert alert["edge_money"] == pytest.approx(100 * alert["edge"], abs=0.01)
    assert 0.0011 < alert["edge"] < 0.0014


def test_american_options_obey_only_bounds():
    quotes = chain(rate=0.05, skew=0, days=[365], strikes=[100, 115, 130], half=0.02)
    puts = quotes.kind == "put"
    quotes.loc[puts, ["bid", "ask"]] = np.add.outer([6.09, 15.78, 30.0], [-0.02, 0.02])
    quotes = with_rows(quotes, {"kind": "spot", "bid": 99.99, "ask": 100.01})
    carry = {"rate": 0.05}
    assert found(quotes.assign(exercise="european"), carry=carry)
    assert found(quotes.assign(exercise="american"), carry=carry) == []
    cheap = shifted(quotes, -2.6, 115, "put", 365).assign(exercise="american")
    assert found(cheap, carry=carry) == [("conversion", 115)]


def test_spreads_and_crossed_sources():
    calls = with_rows(chain().query("kind == 'call'"), {"kind": "spot", "last": 100.0})
    assert found(shifted(calls, 0.3)) == [("butterfly", 100)]
    assert [strike for _, strike in found(shifted(calls, -2.0))] == [100]
    assert found(shifted(calls, 1.0, 130)) == [("vertical", 130)]
    other = shifted(chain(strikes=[100]), 0.06).assign(source="other")
    assert found(pd.concat([chain().assign(source="one"), other])) == [("crossed", 100)]


@given(seed=st.integers(0, 10_000))
def test_covers_are_those_that_brute_force_finds(seed):
    rng = np.random.default_rng(seed)
    k = np.sort(rng.choice(np.arange(80.0, 121), 9, replace=False))
    mids = np.c_[np.maximum(100 - k, 0), np.maximum(k - 100, 0)] + 4 + rng.normal(0, 1, (9, 2))
    price = mids.clip(0.2).repeat(2, axis=1) + np.array([-0.1, 0.1, -0.1, 0.1])
    expected = {}
    for (bid, sign), i in itertools.product(((0, 1), (2, -1)), range(9)):
        ask = price[:, bid + 1]
        costs = [*(ask + np.maximum(sign * (k - k[i]), 0))]
        pairs = itertools.product(range(i), range(i + 1, 9))
        costs += [np.interp(k[i], k[[a, b]], ask[[a, b]]) for a, b in pairs]
        if price[i, bid] > min(costs):
            expected[bid, i] = price[i, bid] - min(costs)
    covers = cheaper_covers(k, price, 1.0, 0.0, 0.0)
    assert {(row[1], row[2]): row[6] for row in covers} == pytest.approx(expected)


def test_persistence_and_hysteresis():
    assert alerts_of(stream(0, 0.3, 0.3, 0.3, 0, 0.3, 0.3, 0.3, 0)) == []
    (alert,) = alerts_of(stream(0, *[0.3] * 5, 0, 0.4, 0.3, 0, 0, 0, 0))
    assert (alert["since"], alert["resolved_at"]) == (to_iso(at(0.5).value), to_iso(at(4.5).value))
    assert alert["peak_edge"] == pytest.approx(alert["edge"] + 0.1, abs=0.01)


def test_batching_changes_no_alert():
    spoiled, _ = planting.planted(real_data.chain("KOSPI200"), 0, 2.5, 5, 0.01, 0.03)
    fine, coarse = (alerts_of(spoiled, step=step) for step in (SECOND // 37, 100 * SECOND))
    assert len(fine) > 5
    assert fine == coarse
