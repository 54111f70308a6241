from volfeed.market import calendars
from volfeed.store.connection import Store
from volfeed.store.shared_calendars import share_calendars


def test_a_decade_is_worked_out_once_for_all_and_again_if_it_is_damaged(redis_url, monkeypatch):
    store, days, asked = Store(redis_url, "volfeed"), calendars.worked_out("XNYS", 2020), []
    monkeypatch.setattr(calendars, "_source", None)
    monkeypatch.setattr(calendars, "worked_out", lambda *decade: asked.append(decade) or days)
    share_calendars(store)
    assert [calendars._source("XNYS", 2020) for _ in range(2)] == [days, days]
    (field,) = store.client.hkeys("volfeed:calendars")
    store.client.hset("volfeed:calendars", field, "junk")
    assert (calendars._source("XNYS", 2020), asked) == (days, [("XNYS", 2020)] * 2)
