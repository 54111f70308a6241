import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volfeed
from tests.support import hiding, measures
from tests.support.made_up import chain
from tests.support.vol_time import closes, ny, priced, variance_of, with_jump
from volfeed.market.markets import BUILT_IN

NOW, JUMP = ny("2026-04-13 12:00"), ny("2026-04-28 16:30")
FRIDAYS = closes("2026-04-17", "2026-06-05", "W-FRI")
QUOTES = with_jump(NOW, FRIDAYS, JUMP, 0.06)


def configured(*times, name="earnings"):
    return {"underlyings": {"XYZ": {"events": [{"time": at, "name": name} for at in times]}}}


def test_a_configured_event_is_measured_and_falls_at_its_time():
    result = volfeed.fit(QUOTES, config=configured(ny("2026-01-28 16:30"), JUMP))
    surface = volfeed.from_document(json.loads(json.dumps(result.to_document())))
    told = {"name": "earnings", "time": JUMP, "origin": "configured", "between": None}
    assert surface.events == [told | {"implied_move": pytest.approx(0.06, abs=0.001)}]
    assert surface.events == result.surface.events
    before, after = (variance_of(surface, JUMP + pd.Timedelta(seconds=n)) for n in (0, 1))
    assert after - before == pytest.approx(0.06**2, rel=0.03)
    steady = [entry["ex_event_vol"] for entry in result.to_document()["expiries"]]
    assert [*steady, surface.ex_event_vol(0.045)] == pytest.approx([0.3] * 9, abs=0.003)
    assert surface.implied_vol(100, 2.0) == pytest.approx(0.303, abs=0.006)
    assert measures.worst_arbitrage(surface) < 1e-9
    assert measures.local_vol_error(surface, surface.expiries[2:3], 3) < 0.002


def test_an_event_is_found_and_its_days_are_in_doubt():
    surface = volfeed.fit(QUOTES, []).surface
    (event,) = surface.events
    assert (event["origin"], event["between"]) == ("found", (FRIDAYS[1], FRIDAYS[2]))
    assert event["implied_move"] == pytest.approx(0.06, abs=0.001)
    tuesday = ny("2026-04-28 16:00")
    assert (
        0.02 < surface.implied_vol(100, tuesday) - 0.3 < 2.5 * surface.vol_error_bar(100, tuesday)
    )


@pytest.mark.parametrize(
    "vols",
    [
        [0.3] * 6,
        [0.6, 0.52, 0.47, 0.44, 0.42, 0.41],  # after a crash
        [0.2, 0.23, 0.25, 0.265, 0.275, 0.28],
        [0.3, 0.3, 0.33, 0.3, 0.3, 0.3],  # one expiry is mispriced
        [0.3, 0.3, 0.27, 0.3, 0.3, 0.3],
    ],
)
def test_what_the_neighbours_share_or_give_back_is_no_event(vols):
    assert volfeed.fit(chain(days=range(7, 43, 7), vol=vols), []).surface.events == []


def test_an_event_past_the_quotes_takes_the_size_of_its_namesake():
    later = ny("2026-07-28 16:30")
    config = configured(JUMP, later) | {"events": [{"time": "2026-09-16T14:00-04:00"}]}
    surface = volfeed.fit(QUOTES, config=config).surface
    moves = [event["implied_move"] for event in surface.events]
    assert moves == [pytest.approx(0.06, abs=0.001), moves[0], None]
    before, after = (variance_of(surface, later + pd.Timedelta(hours=n)) for n in (-1, 1))
    assert after - before == pytest.approx(0.06**2, rel=0.05)


def test_an_event_before_the_only_expiry_has_no_size():
    surface = volfeed.fit(QUOTES[QUOTES.expiry == FRIDAYS[3]], config=configured(JUMP)).surface
    assert surface.events[0]["implied_move"] is None
    assert np.isfinite(surface.implied_vol(100, 0.02))


def test_theta_on_the_eve_has_the_event_in_it():
    eve = ny("2026-04-28 12:00")
    surface = volfeed.fit(with_jump(eve, FRIDAYS, JUMP, 0.06), config=configured(JUMP)).surface
    sd = variance_of(surface, FRIDAYS[-1]) ** 0.5
    lost = (0.06**2 + 0.3**2 / 365) / (2 * sd) * 100 * 0.3989
    assert surface.greeks(100, FRIDAYS[-1], "put")["theta"] / 365 == pytest.approx(-lost, rel=0.04)


def followed(config, crush_seconds=0, vol_after=0.3):
    """The rules that fire from a week before the event until 25 minutes after; and the events."""
    calibrator, rules = volfeed.Calibrator("XYZ", config=config), set()
    times = [
        JUMP - pd.Timedelta(days=7),
        *pd.date_range(JUMP - pd.Timedelta("4min"), periods=59, freq="30s"),
    ]
    for now in times:
        vol = vol_after if now > JUMP else 0.3
        result = calibrator.update(
            with_jump(now, FRIDAYS, JUMP + pd.Timedelta(seconds=crush_seconds), 0.06, vol)
        )
        rules |= {alert["rule"] for alert in result.alerts}
        assert result.status == "live"
        assert len(result.surface.events) == 1 or now > JUMP
    return rules, result.surface.events


@pytest.mark.parametrize(
    ("config", "crush_seconds"), [(configured(JUMP), 0), (configured(JUMP), 200), (None, 0)]
)
def test_an_event_that_passes_is_no_drift(config, crush_seconds):
    assert followed(config, crush_seconds) == (set(), [])


def test_a_shift_beside_an_event_is_still_one():
    assert "market_shift" in followed(configured(JUMP), vol_after=0.45)[0]


def test_the_surface_sheds_an_event_before_any_option_is_quoted():
    calibrator, moment = volfeed.Calibrator("XYZ", [], config=configured(JUMP)), pd.Timedelta("5s")
    calibrator.update(with_jump(JUMP - moment, FRIDAYS, JUMP, 0.06))
    tick = {"underlying": "XYZ", "kind": "spot", "last": 100, "time": JUMP + moment}
    surface = calibrator.update([tick]).surface
    assert surface.implied_vol(100, FRIDAYS[4]) == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("time", ["2026-04-28", "2026-04-28T16:30:00", "9999-01-01T00:00Z"])
def test_an_event_needs_a_plausible_time_with_its_zone(time):
    with pytest.raises(volfeed.VolfeedError, match=r"events.*time.*(timezone|year)"):
        volfeed.fit(QUOTES, config=configured(time))


def test_the_term_structure_shows_events_as_text():
    figure = volfeed.fit(QUOTES, config=configured(JUMP, name="<b>Q1")).surface.plot(
        "term_structure"
    )
    (marks,), (steady,) = (figure.select_traces({"name": n}) for n in ("events", "without events"))
    assert marks.text == ("&lt;b&gt;Q1 ±6.0%",)
    assert steady.y == pytest.approx([0.3] * 8, abs=0.003)


def test_apples_earnings():
    (event,) = volfeed.fit(hiding.aapl_quotes(), []).surface.events
    assert [f"{at:%m-%d}" for at in event["between"]] == ["10-24", "10-31"]
    assert hiding.figures(hiding.aapl_around_earnings())[1] < 0.8


@settings(max_examples=12)
@given(st.sampled_from([*BUILT_IN, "XYZ"]), st.integers(0, 2**32))
def test_any_clock_and_events_leave_a_sound_surface(underlying, seed):
    rng = np.random.default_rng(seed)
    now = NOW.tz_convert("UTC") + pd.Timedelta(minutes=int(rng.integers(0, 365 * 1440)))
    days = np.cumsum(np.exp(rng.uniform(-4, 4, rng.integers(1, 9))))
    expiries = [(now + pd.Timedelta(days=own)).ceil("s") for own in days]
    rates = np.exp(rng.normal(-9, 0.7, len(days)))
    variances = dict(zip(expiries, np.cumsum(rates * np.diff(days, prepend=0)) + 1e-5, strict=True))
    times = [now, expiries[0], *(now + pd.Timedelta(days=own) for own in rng.uniform(0, 90, 3))]
    events = [{"time": at.floor("s")} for at in times if rng.random() < 0.5]
    quotes = priced(now, variances, underlying, rng.uniform(-0.3, 0.1))
    quotes = quotes.assign(premium="cash", exercise="european")
    surface = volfeed.fit(quotes, config={"events": events}).surface
    assert measures.worst_arbitrage(surface) < 1e-9
    for years in (1e-9, *np.exp(rng.uniform(-8, 2, 4)), 100.0):
        theta = surface.greeks(100, years, "put")["theta"]
        sizes = [getattr(surface, n)(100, years) for n in ("local_vol", "vol_error_bar")]
        assert np.isfinite(theta)
        assert 0 < min(*sizes, surface.ex_event_vol(years)) <= max(sizes) < np.inf
