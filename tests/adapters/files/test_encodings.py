from contextlib import ExitStack
from threading import Event
from unittest.mock import Mock

import pandas as pd
import pytest
from typer.testing import CliRunner

import volfeed
from tests.support import layouts
from volfeed.cli.commands import app
from volfeed.config.loading import parse_settings
from volfeed.daemon.ingest.sources import Recording

NAMED = {"underlying": "XYZ", "as_of": "2026-03-16", "expiry": "2026-04-17"}
HEADINGS = "type,strike,bid,ask\n"


def read(tmp_path, content, **given):
    (path := tmp_path / "quotes").write_bytes(content)
    return volfeed.read_quotes(path, **NAMED, **given)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADINGS + "C,5,€1.5,€1.6\n", "cp1252"),
        (HEADINGS + "C,5,£1.5,£1.6\n" * 50, "cp1252"),
        (HEADINGS + "C,5,\N{EM DASH},1.5\nC,6,1.5,\N{EN DASH}\n", "cp1252"),
        (HEADINGS + "콜,5,1.5,1.6\n", "cp949"),
        ("type,행사가,현재가,대비\n" + "C,5,1.5,▲0.1\n" * 50, "cp949"),
        (HEADINGS + "认购,5,1.5,1.6\n", "gbk"),
        ("type,行权价,bid\nC,5,1.5\n", "gbk"),
        (HEADINGS + "C,5,1.5,1.6\n", "utf-16-le"),
        (HEADINGS + "C,5,1.5,1.6\n", "utf-16-be"),
        (HEADINGS + "콜,5,1.5,1.6\n", "utf-32"),
    ],
    ids=range(10),
)
def test_a_few_characters_tell_the_encoding(tmp_path, text, encoding):
    quotes = read(tmp_path, text.encode(encoding))
    assert (len(quotes), quotes.kind[0]) == (text.count("\n") - 1, "call")
    pd.testing.assert_frame_equal(quotes, read(tmp_path, text.encode()))


@pytest.mark.parametrize("encoding", ["utf-8", "cp949"])
@pytest.mark.parametrize("shift", range(3))
def test_the_sample_may_end_within_a_character(tmp_path, encoding, shift):
    rows = f"콜,5,1.5,{'가나다' * 100}\n" * 120
    assert len(read(tmp_path, f"type,strike,bid,x{'x' * shift}\n{rows}".encode(encoding))) == 120


def test_a_refusal_names_the_encoding_and_the_argument_overrides_it(tmp_path):
    content = "type,履約價,bid\nC,5,1.5\n".encode("big5")
    with pytest.raises(volfeed.InputError, match=r"read as [\w-]+; see --encoding"):
        read(tmp_path, content, columns={"strike": "履約價"})
    assert read(tmp_path, content, columns={"strike": "履約價"}, encoding="big5").strike[0] == 5
    with pytest.raises(volfeed.InputError, match=r"kind .*read as cp1252"):
        read(tmp_path, (HEADINGS + "콜,5,1.5,1.6\n").encode(), encoding="cp1252")


@pytest.mark.parametrize("name", ["klingon", "hex"])
def test_an_unknown_encoding_is_named(tmp_path, name):
    with pytest.raises(volfeed.InputError, match=f"encoding '{name}' is unknown"):
        read(tmp_path, HEADINGS.encode(), encoding=name)
    with pytest.raises(volfeed.InputError, match=f"encoding '{name}' is unknown"):
        parse_settings({"sources": [{"type": "file", "path": "q", "encoding": name}]}, "config")


@pytest.mark.parametrize(
    "command",
    [
        "fit {} --models none",
        "chain {}",
        "export {} {}.csv",
        "price --surface {} --strike 200 --years 0.05",
        "hedge --surface {} --strike 200 --years 0.05 --param paths=100",
    ],
    ids=lambda command: command.split()[0],
)
def test_each_command_takes_the_encoding(tmp_path, command):
    rows = [f"{o.kind},{o.day},{o.strike},{o.bid},{o.ask}" for o in layouts.options(21)]
    (path := tmp_path / "q").write_text("\n".join(["type,expiry,履約價,bid,ask", *rows]), "big5")
    flags = "--underlying XYZ --as-of 2026-03-16 --column strike=履約價 --encoding big5"
    words = [word.replace("{}", str(path)) for word in f"{command} {flags}".split()]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    assert "read as" in str(CliRunner().invoke(app, words[:-2]).exception)


def test_a_file_source_takes_the_encoding(tmp_path):
    (path := tmp_path / "q").write_text("type,履約價,bid\nC,5,1.5\n", "big5")
    source = NAMED | {"type": "file", "path": path, "columns": {"strike": "履約價"}}
    settings = parse_settings({"sources": [source | {"encoding": "big5"}]}, "config")
    sent = []
    producer = Mock(put=lambda parsed, *_, **__: sent.extend(parsed.batches))
    with ExitStack() as files:
        Recording([path], settings.sources[0], settings, files).feed(producer, Event())
    assert [batch.records["strike"].tolist() for batch in sent] == [[5]]
