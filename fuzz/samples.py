"""Made-up records for the seeds, and the extreme values that are put into them."""

import io
import json
import zipfile

NOW, EXPIRY = "2026-03-02T15:00:00Z", "2026-06-01T15:00:00Z"

OPTION = {"time": NOW, "underlying": "XYZ", "kind": "call", "expiry": EXPIRY, "strike": 101.0}
OPTION |= {"bid": 3.8, "ask": 4.0, "bid_size": 5, "ask_size": 7, "source": "desk"}
LEG = {"kind": "put", "expiry": EXPIRY, "strike": 95, "ratio": 1}
STRUCTURE = {"kind": "structure", "bid": 1.6, "ask": 1.9, "source": "broker"}
RECORDS = [
    OPTION,
    OPTION | {"last": 3.9, "reference": 100, "premium": "cash", "exercise": "european"},
    {"kind": "future", "expiry": EXPIRY, "bid": 100.7, "ask": 100.8},
    {"kind": "spot", "last": 100},
    STRUCTURE | {"legs": [LEG], "reference": 100, "delta": -0.25, "ttl_seconds": 60},
    STRUCTURE | {"code": "PUT_SPD", "strikes": [95, 100], "expiries": [EXPIRY]},
]
BROKER_LINES = [
    "SPX Mar27 900/850 put spread 9.80/10.20 ref 960.00 delta 12% 500x",
    "XYZ 2027-03-19 90/110 rr -1.5/-1.2 call over vs spot 100",
    "XYZ 19mar27 100/110 1x2 cs 0.5 bid",
]
# Changing a byte at a time seldom makes these.
EDGES = (
    "0", "-1", "1e-320", "1e-300", "1e-12", "1e-7", "1e-5", "1e6", "1e9", "9e14", "-9e14", "1e308",
    "NaN", "Infinity", "nan", "inf", "9" * 400, "9" * 5000, "true", "null", "[]", "{}", "[[1]]",
    '""', '"\\ud800"', '"\\u0000"', '"~nobody-here"', '"../{a}:+#"', "[" * 2000, "\r", '"', "²",
    "0001-01-01", "9999-12-31", "00010101", "99991231", "000101", "999912", '"2199-12-31"',
    '"0001-01-01T00:00+23:59"', '"9999-12-31T23:59-23:59"', '"1971-01-01"', '"coin"', '"american"',
    '"2026-03-02T15:00:01Z"', "",
)  # fmt: skip


def as_bytes(seed: object) -> bytes:
    if isinstance(seed, bytes):
        return seed
    return (seed if isinstance(seed, str) else json.dumps(seed)).encode()


def lines(*rows: object) -> bytes:
    return b"\n".join(map(as_bytes, rows))


def zipped(content: bytes, method: int = zipfile.ZIP_DEFLATED) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo("quotes"), content, method)
    return packed.getvalue()
