import pandas as pd

from volfeed.config.settings import Settings
from volfeed.config.venues import IbkrSource
from volfeed.daemon.ingest.schedule import Schedule


def test_a_venue_that_is_down_all_weekend_is_seldom_tried_and_is_met_at_the_open():
    schedule = Schedule(IbkrSource(type="ibkr"), Settings().spec)
    now, opens = (
        pd.Timestamp(at, tz="America/New_York").value
        for at in ("2026-03-06 17:00", "2026-03-08 20:15")
    )
    schedule.add(["SPX", "SX5E"], now)
    assert (schedule.opens(now), schedule.owed_for(now, 9e9 / 100)) == (opens, None)
    tries = []
    while now < opens:
        tries.append(now := now + int(schedule.pause(now, len(tries) + 1) * 1e9))
    assert len(tries) < 12 * 52
    assert tries[-1] - opens <= 30e9
    assert [schedule.wants_renewal(opens - s * 10**9, 9000) for s in (600, 60, -1)] == [
        False,
        True,
        False,
    ]
    assert not schedule.wants_renewal(opens - 60 * 10**9, 300)
