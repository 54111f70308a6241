import gzip
import io
import json
from pathlib import Path

import pytest

import volfeed
from volfeed.adapters.live import capture
from volfeed.config.loading import parse_settings

KEPT = Path(__file__).parents[2] / "released/frames_format1.jsonl"


def test_no_secret_or_address_is_written_and_the_sources_can_be_read_back(tmp_path):
    fix = {"type": "fix", "host": "fix.internal", "port": 1, "sender": "OURS", "target": "THEIRS"}
    fix |= {"symbols": {"K": "KOSPI200"}, "password": "hush-1", "logon_fields": {57: "1"}}
    mqtt = {"type": "mqtt", "url": "mqtt://OURS:hush%2D2@mqtt.internal", "username": "OURS"}
    sources = parse_settings({"sources": [fix, mqtt]}, "").sources
    with (path := tmp_path / "frames").open("wb") as file:
        writer = capture.CaptureWriter(file, sources)
        writer.add("mqtt", "message", b"\xff hush-1 and hush-2 at 1.5")
        writer.add("mqtt", "message", b"hush-1 and hush-2 at 1.5")
    head, binary, text = map(json.loads, path.read_text().splitlines())
    assert text["text"] == "****** and ****** at 1.5"
    assert capture.base64.b64decode(binary["base64"]) == b"\xff " + text["text"].encode()
    assert [word for word in ("hush", "OURS", "THEIRS", "internal") if word in str(head)] == []
    with pytest.raises(volfeed.InputError, match="no row is a quote; in line 2"):
        volfeed.read_quotes(path)


def test_it_stops_at_its_limit_and_says_so(monkeypatch):
    monkeypatch.setattr(capture, "MAX_BYTES", 2**20)
    writer = capture.CaptureWriter(file := io.BytesIO(), [])
    for size in (600_000, 600_000, 1):
        writer.add("okx", "frame", b"x" * size)
    assert (writer.frames, writer.cut_short) == (1, "it has reached 1 MiB")
    assert len(file.getvalue().splitlines()) == 2


def test_a_bad_line_or_a_cut_costs_only_itself(tmp_path):
    whole, lines = volfeed.read_quotes(KEPT), KEPT.read_bytes().splitlines(keepends=True)
    stranger = json.dumps(json.loads(lines[-1]) | {"source": "who"}).encode()
    spoiled = b"".join([*lines[:3], b"\n[7]\n", stranger, b"\n", *lines[3:], lines[-1][:50]])
    (path := tmp_path / "frames.gz").write_bytes(gzip.compress(spoiled))
    read = volfeed.read_quotes(path)
    assert read.equals(whole)
    assert [own["line"] for own in read.attrs["malformed"]] == [5, 6, len(lines) + 4]
    assert set(volfeed.read_quotes(path, "ETH").underlying) == {"ETH"}


@pytest.mark.parametrize(
    ("head", "words"),
    [
        ('{"volfeed_capture": 3, "sources": []}', "format 3 needs a later volfeed"),
        ('{"volfeed_capture": 1, "sou', "first line is damaged"),
        ('{"volfeed_capture": 1, "sources": [{"type": "simulator"}]}', "only the built-in live"),
    ],
)
def test_a_capture_that_cannot_be_read_says_why(tmp_path, head, words):
    (path := tmp_path / "frames").write_text(head)
    with pytest.raises(volfeed.InputError, match=words):
        volfeed.read_quotes(path)
