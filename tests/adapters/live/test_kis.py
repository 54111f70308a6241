from tests.support.venues.kis import master_file
from volfeed.adapters.live.kis.master import read_master
from volfeed.market.instants import to_iso
from volfeed.market.markets import BUILT_IN

KOSPI200 = BUILT_IN["KOSPI200"]


def test_kis_takes_terms_from_the_master_file_and_not_from_the_code():
    rows = [
        "5|B01703A09|KR4|C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
        "O|CAFCDW952|KR4|위클리M P 2610W1   952.5|3|00952.50| |2001|KOSPI200",
        "D|B05703A09|KR4|미니C 202703 1,020.0|3|01020.00| |2001|KOSPI200",
        "5|B01703A10|KR4|C when|3|01022.50| |2001|KOSPI200",
    ]
    listed, unread = read_master(master_file(rows), KOSPI200)
    terms = [(own.kind, to_iso(own.expiry)[:10], own.strike) for own in listed]
    assert (terms, unread) == ([("call", "2027-03-11", 1020), ("put", "2026-10-06", 952.5)], 1)
