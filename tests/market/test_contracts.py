from datetime import date

import pytest

from volfeed.market.instants import to_iso
from volfeed.market.markets import BUILT_IN


@pytest.mark.parametrize(
    ("underlying", "month", "fixing"),
    [
        ("KOSPI200", (2026, 3), "2026-03-12T06:30:00Z"),
        ("KOSPI200", (2025, 10), "2025-10-02T06:30:00Z"),  # before the Chuseok holidays
        ("SPX", (2024, 1), "2024-01-19T14:30:00Z"),
        ("SPX", (2026, 6), "2026-06-18T13:30:00Z"),  # the Friday is Juneteenth
        ("SX5E", (2026, 3), "2026-03-20T11:00:00Z"),
        ("NIKKEI225", (2026, 3), "2026-03-13T00:00:00Z"),
        ("ES", (2020, 3), "2020-03-20T13:30:00Z"),
    ],
)
def test_the_monthly_fixing(underlying, month, fixing):
    spec = BUILT_IN[underlying]
    assert to_iso(spec.fixing_instant(spec.monthly_expiry(*month))) == fixing


@pytest.mark.parametrize(
    ("underlying", "day", "fixing"),
    [
        ("SPX", date(2024, 1, 12), "2024-01-12T21:00:00Z"),
        ("SPX", date(2024, 11, 29), "2024-11-29T18:00:00Z"),  # a half day
        ("HSCEI", date(2026, 3, 30), "2026-03-30T08:00:00Z"),
        ("BTC", date(2026, 2, 7), "2026-02-07T08:00:00Z"),
    ],
)
def test_any_other_days_fixing(underlying, day, fixing):
    assert to_iso(BUILT_IN[underlying].fixing_instant(day)) == fixing
