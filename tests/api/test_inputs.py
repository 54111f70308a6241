"""The arguments of `fit`, for each form of quotes, and the frames that it returns."""

import json
from datetime import date

import pandas as pd
import pytest

import volfeed
from fuzz.samples import OPTION, STRUCTURE
from tests.support import layouts

ROWS = [
    f"2026-03-{day},SPXW,{o.side},{o.day},{o.strike},{o.bid},{o.ask}"
    for day in (12, 13, 16)
    for o in layouts.options()
]


@pytest.fixture
def path(tmp_path):
    (saved := tmp_path / "q.csv").write_text("\n".join(["date,root,cp,exp,strike,bid,ask", *ROWS]))
    return saved


@pytest.mark.parametrize("form", ["path", "frame", "records"])
@pytest.mark.parametrize(
    ("as_of", "fitted", "lacking"),
    [
        ("2026-03-13", 13, False),
        (date(2026, 3, 14), 13, True),
        ("2026-03-02", 12, True),
    ],
)
def test_as_of_picks_the_day_and_one_that_is_lacking_is_named(path, form, as_of, fitted, lacking):
    frame = volfeed.read_quotes(path)
    quotes = {"path": path, "frame": frame, "records": frame.to_dict("records")}[form]
    result = volfeed.fit(quotes, [], as_of=as_of)
    assert result.surface.as_of == pd.Timestamp(f"2026-03-{fitted}T20:15Z")
    assert (str(as_of)[:10] in result.assumed.get("as_of", "")) == lacking


def test_fit_takes_every_argument_of_read_quotes(tmp_path):
    rows = [f"{o.side};{o.strike};{o.bid};{o.ask}" for o in layouts.options(21)[42:]]
    (path := tmp_path / "q.csv").write_text("\n".join(["cp;Цена;bid;ask", *rows]), "cp1251")
    given = {"underlying": "XYZ", "as_of": "03/04/2026", "expiry": "05/06/2026", "day_first": True}
    given |= {"market": "us-index", "columns": {"strike": "Цена"}, "encoding": "cp1251"}
    surface = volfeed.fit(path, [], **given).surface
    assert [surface.as_of.date(), surface.expiries[0].date()] == [
        date(2026, 4, 3),
        date(2026, 6, 5),
    ]
    with pytest.raises(volfeed.InputError, match="for a file"):
        volfeed.fit(volfeed.read_quotes(path, **given), [], **given)


def test_each_frame_can_be_written_as_parquet(path):
    result = volfeed.fit(path, [])
    (mixed := path.with_suffix(".json")).write_text(json.dumps([OPTION, STRUCTURE, {"kind": 1}]))
    frames = volfeed.read_quotes(path), volfeed.read_quotes(mixed), result.quotes, result.chain
    for frame in (*frames, result.chain.query("kind == 'put'")):
        frame.to_parquet(saved := path.with_suffix(".parquet"))
        again = pd.read_parquet(saved)
        assert (again.shape, again.bid.sum()) == (frame.shape, frame.bid.sum())
    assert pd.Timestamp(again.attrs["as_of"]) == result.chain.attrs["as_of"] == result.surface.as_of
