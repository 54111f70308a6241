import json
import time

import pandas as pd
import pytest

import volfeed
from tests.support import made_up, real_data, servers
from tests.support.faults import sabotage
from tests.support.servers import CORE, replayed


def balanced(account):
    return account["read"] == account["accepted"] + sum(account["rejected"].values())


# The rows of each, and the least number of surfaces.
SNAPSHOTS = {
    real_data.KOSPI200: (16_004, 30),
    real_data.DERIBIT: (6_982, 8),
    real_data.SPX: (21_039, 1),
    real_data.NIKKEI: (10_817, 1),
}
DAYS = {
    real_data.ES: (246_233, 1_300),
    real_data.TWX: (30_618, 389),
    real_data.THIN_SPXW: (4_823, 300),
    real_data.NIFTY: (446_132, 290),
    real_data.NIFTY_2019: (18_302, 20),
}
CLEAN = {"KOSPI200", "BTC", "ETH", "ES"}


def replayed_whole(recordings, *more):
    """With no failure of a stage, no quote lost or blamed for one, and no false alert."""
    account = replayed(*map(real_data.path, recordings), *more)
    rows = sum(count for count, _ in recordings.values())
    assert (account["read"], balanced(account), account["complete"]) == (rows, True, True)
    assert not {"malformed", "internal_error", "shed"} & account["rejected"].keys()
    assert account["accepted"] > 0.97 * rows
    found = {(own["underlying"], own["rule"]) for own in account["alerts"]}
    crash = {(name, "market_shift") for name in ("BTC", "ETH") if real_data.DERIBIT in recordings}
    assert {own for own in found if own[0] in CLEAN} == crash
    assert sum(own["type"] == "drift" for own in account["alerts"]) <= 2 * len(account["latest"])
    return account


def test_every_stream_is_replayed_here():
    streams = {f"streams/{path.name}" for path in real_data.path("streams").iterdir()}
    assert streams <= SNAPSHOTS.keys() | DAYS.keys()


@pytest.mark.slow
def test_the_short_recordings_give_their_surfaces():
    account = replayed_whole(SNAPSHOTS)
    assert account["surfaces"] >= sum(count for _, count in SNAPSHOTS.values())
    assert "SPX" not in [alert["underlying"] for alert in account["alerts"]]
    latest = account["latest"]
    assert latest["KOSPI200"]["front"]["forward"] == pytest.approx(264.7, abs=0.05)
    assert latest["SPX"]["as_of"] == "2024-01-05T21:15:00Z"
    assert latest["SPX"]["inside"] > 0.997


@pytest.mark.slow
def test_a_thin_day_with_a_fit_each_quarter_hour(short_searches, monkeypatch):
    monkeypatch.setenv("VOLFEED_REPLAY__FIT_SECONDS", "900")
    assert 20 < replayed_whole({real_data.TWX: DAYS[real_data.TWX]})["surfaces"] < 60


@pytest.mark.slow
@pytest.mark.parametrize("name", DAYS)
def test_each_day_with_the_default_settings(name):
    _, surfaces = terms = DAYS[name]
    assert replayed_whole({name: terms})["surfaces"] >= surfaces


def test_a_fault_of_ours_fails_the_replay_and_costs_no_quote(tmp_path, monkeypatch, short_searches):
    sabotage(monkeypatch)
    names = "DRIFT", "SAVE", "XYZ"
    quotes = pd.concat(made_up.chain(n, underlying=name) for n in range(3) for name in names)
    quotes.to_csv(tmp_path / "day.csv", index=False)
    done = servers.volfeed("replay", tmp_path / "day.csv", "--json", "--port", 0)
    account = json.loads(done.stdout)
    assert (done.returncode, account["accepted"], account["rejected"]) == (1, len(quotes), {})
    assert [account["latest"][name]["as_of"] for name in names] == ["2026-03-02T15:00:02Z"] * 3
    assert [failure.partition(" (")[0] for failure in sorted(account["failures"])] == [
        "DRIFT: the drift monitor failed: TypeError sabotaged",
        "SAVE: the checkpoint failed: TypeError sabotaged",
    ]
    assert done.stderr.count("the replay cannot be trusted") == 2


@pytest.mark.slow
def test_annealing_rescues_a_start_where_the_local_step_stalls(tmp_path):
    stuck = "[heston]\nstart = {v0 = 4, kappa = 0.02, theta = 0.0002, xi = 14, rho = 0.98}\n"
    (config := tmp_path / "stuck.toml").write_text(stuck + "pull = 0.3")
    assert volfeed.fit(real_data.chain("SPX"), config=config).models["heston"].error > 0.02
    account = replayed(real_data.path(real_data.SPX), "--config", config)
    assert account["latest"]["SPX"]["models"]["heston"]["error"] < 0.0075
    assert [alert["rule"] for alert in account["alerts"]] == ["better_basin"]


def test_files_are_merged_and_alerts_are_the_same_at_any_speed(tmp_path, redis_url, short_searches):
    steps = [made_up.chain(n / 2) for n in range(24)]
    steps[4:6] = [made_up.shifted(step, 0.3, strike=95) for step in steps[4:6]]
    steps[9:16] = [made_up.shifted(step, 0.3) for step in steps[9:16]]
    quotes = pd.concat(steps)
    for kind, part in quotes.groupby("kind"):
        part.to_csv(tmp_path / f"{kind}.csv", index=False)
    with (tmp_path / "put.csv").open("a") as file:
        file.write("put,never,100,1,2,2026-03-02,XYZ,1,1\n")
    files = (tmp_path / "call.csv", tmp_path / "put.csv", "--redis", redis_url)
    flat_out, started = replayed(*files), time.monotonic()
    paced = replayed(*files, "--speed", 2)
    assert time.monotonic() - started > 5.5
    assert (paced["read"], paced["rejected"]["malformed"], balanced(paced)) == (3601, 1, True)
    assert paced["accepted"] == flat_out["accepted"]
    assert paced["alerts"] == flat_out["alerts"]
    ((alert),) = paced["alerts"]
    assert (alert["strike"], alert["since"]) == (100, "2026-03-02T15:00:04.500000Z")
    assert alert["resolved_at"] == "2026-03-02T15:00:08Z"


def test_a_replay_will_not_empty_a_live_daemons_books(start, tmp_path, redis_url, monkeypatch):
    start("run", *CORE, "--redis", redis_url).ready()
    made_up.chain().to_csv(path := tmp_path / "chain.csv", index=False)
    monkeypatch.setenv("VOLFEED_REDIS__LEASE_SECONDS", "1")  # which is how long it waits
    done = servers.volfeed("replay", path, "--redis", redis_url, "--port", 0)
    assert (done.returncode, "a daemon is running" in done.stderr) == (2, True)


@pytest.mark.slow
def test_a_row_with_a_wild_date_costs_only_itself(tmp_path, short_searches):
    quotes = pd.concat([made_up.chain(n, vol=0.2 + n / 100) for n in range(4)], ignore_index=True)
    quotes.loc[200, "time"] += pd.DateOffset(years=36)
    quotes.to_csv(tmp_path / "day.csv", index=False)
    told = replayed(tmp_path / "day.csv")
    assert (told["accepted"], told["surfaces"] >= 4, balanced(told)) == (599, True, True)
    assert told["latest"]["XYZ"]["as_of"] == "2026-03-02T15:00:03Z"
    assert volfeed.fit(quotes, models=[]).surface.as_of == made_up.at(3)
