"""Black-Scholes on flat markets has errors that are known without any model."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support import servers
from tests.support.made_up import black, chain
from volfeed.cli.fit import fit
from volfeed.errors import InputError

DAY = 86_400
STRIKES = np.arange(90, 112.1, 2)
MODELS = "black-scholes,leptokurtic"


def flat(seconds, vol, spot=100.0, days=(25, 120)):
    return chain(seconds, spot=spot, vol=vol, skew=0, days=days, half=0.001, strikes=STRIKES)


@pytest.fixture
def saved(tmp_path):
    def save(name, *chains):
        pd.concat(chains).to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def compared(capsys):
    def compare(path, models=MODELS, **flags):
        fit(path, as_json=True, models=models, **flags)
        return json.loads(capsys.readouterr().out).get("pricing_errors")

    return compare


def cell(rows, model="black-scholes", days="all", moneyness="all"):
    (row,) = [
        r for r in rows if (r["model"], r["days"], r["moneyness"]) == (model, days, moneyness)
    ]
    return row


def test_yesterdays_parameters_are_priced_on_todays_forwards(saved, compared):
    """Each band's count and error in price, against Black's formula at both volatilities."""
    errors = compared(saved("days.csv", flat(0, 0.2), flat(DAY, 0.23, spot=101)))
    assert (errors["snapshots"], errors["seconds_apart"]) == (2, DAY)
    assert cell(errors["in_sample"])["vol_error"] < 1e-4
    assert cell(errors["in_sample"])["inside"] == 1
    bands = {"to -1.5": -9, "-1.5 to -0.5": -1.5, "-0.5 to 0.5": -0.5, "0.5 to 1.5": 0.5}
    bands["over 1.5"] = 1.5
    expected = {}
    for days, years in (("to 30", 24 / 365), ("90 to 365", 119 / 365)):
        forward = 101 * np.exp(0.03 * years)
        for strike in STRIKES:
            place = np.log(strike / forward) / 0.23 / years**0.5
            band = [name for name, low in bands.items() if place > low][-1]
            kind = "call" if strike > forward else "put"
            old, new = (black(forward, strike, years, vol, kind) for vol in (0.2, 0.23))
            for key in ((days, band), (days, "all"), ("all", band), ("all", "all")):
                expected.setdefault(key, []).append(1 - old / new)
    assert len(errors["next_snapshot"]) == 2 * len(expected)
    for row in errors["next_snapshot"]:
        own = expected[row["days"], row["moneyness"]]
        assert (row["quotes"], row["inside"]) == (len(own), 0)
        assert row["price_error"] == pytest.approx(np.mean(own), rel=0.01)
        assert (row["vol_error"], row["vol_bias"]) == pytest.approx((0.03, -0.03), abs=2e-4)


def test_a_slice_keeps_its_volatility_as_it_ages_and_a_new_expiry_counts_for_no_model(
    saved, compared
):
    earlier = saved("earlier.csv", flat(0, 0.3, days=[25]))
    errors = compared(saved("later.csv", flat(10 * DAY, 0.3)), "svi,heston", previous=earlier)
    for model in ("svi", "heston"):
        assert cell(errors["next_snapshot"], model)["vol_error"] < 0.002
        assert cell(errors["next_snapshot"], model)["quotes"] == len(STRIKES)
        assert cell(errors["in_sample"], model)["quotes"] == 2 * len(STRIKES)


def test_as_of_picks_the_day_and_one_model_is_compared_only_when_asked(saved, compared):
    days = saved("days.csv", flat(0, 0.2), flat(DAY, 0.21), flat(2 * DAY, 0.3))
    errors = compared(days, as_of="2026-03-03")
    assert cell(errors["next_snapshot"])["vol_bias"] == pytest.approx(-0.01, abs=2e-4)
    first = compared(days, as_of="2026-03-02")
    assert (first["snapshots"], first["seconds_apart"], first["next_snapshot"]) == (1, None, [])
    assert compared(days, "black-scholes") is None
    errors = compared(days, "black-scholes", previous=saved("old.csv", flat(0, 0.2)))
    assert cell(errors["next_snapshot"])["vol_bias"] == pytest.approx(-0.1, abs=2e-4)


def test_the_table(saved, capsys):
    fit(saved("days.csv", flat(0, 0.2), flat(DAY, 0.23)), models=MODELS)
    title, _, headings, *rows = capsys.readouterr().out.partition("\n\n")[2].splitlines()
    assert title == "pricing error, in sample/on the next snapshot (2 snapshots, 24 hours apart)"
    assert headings.split()[:4] == ["days", "model", "to", "-1.5"]
    assert [row[:9].strip() for row in rows[::3]] == ["to 30", "90 to 365", "all"]
    assert rows[4].split()[:-1] == ["black-scholes", "-", *["0.00/3.00"] * 3, "-", "0.00/3.00"]
    assert rows[6].split()[-1] == "24/24"


def test_a_previous_snapshot_that_cannot_serve_is_named(saved, tmp_path):
    today, other = saved("today.csv", flat(0, 0.2)), flat(-DAY, 0.2).assign(underlying="ABC")
    causes = {
        today: "needs an earlier snapshot: .*today.csv is as of 2026-03-02T15:00:00Z",
        saved("other.csv", other): "other.csv: there are no quotes on XYZ",
        tmp_path / "absent.csv": "--previous .*absent.csv: No such file",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            fit(today, models="black-scholes", previous=path)
    with pytest.raises(InputError, match="none was fitted"):
        fit(today, models="none", previous=today)


@pytest.mark.slow
def test_a_replay_compares_the_last_book_of_each_period(saved, tmp_path):
    """The volatilities at 0, 610 and 1,250 s are gone before their periods end."""
    vols = {0: 0.25, 590: 0.2, 610: 0.3, 1190: 0.21, 1250: 0.15, 1300: 0.24}
    day = saved("day.csv", *(flat(*own) for own in vols.items()))
    (config := tmp_path / "own.toml").write_text(
        "comparison.snapshot_seconds = 600\nunderlyings.XYZ.models = []\nfilter.spike_seconds = 0"
    )
    errors = servers.replayed(day, "--config", config, "--models", MODELS)["pricing_errors"]["XYZ"]
    assert (errors["snapshots"], errors["seconds_apart"]) == (3, (1300 - 590) / 2)
    own, following = cell(errors["in_sample"]), cell(errors["next_snapshot"])
    assert (own["quotes"], following["quotes"]) == (6 * len(STRIKES), 4 * len(STRIKES))
    assert own["vol_error"] < 2e-4
    assert following["vol_bias"] == pytest.approx(-0.02, abs=2e-4)
    assert following["vol_error"] == pytest.approx(np.hypot(0.01, 0.03) / 2**0.5, abs=2e-4)
    assert servers.replayed(day)["pricing_errors"] == {}
