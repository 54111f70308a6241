import pytest

from volfeed.cli.check_config import check_config
from volfeed.config.loading import load_settings
from volfeed.errors import InputError

TERMS = "coupon = 0.06\nbarriers = [inf, 0.8]\nknock_in = 0.5\n"
SERVED = "[underlyings.XYZ]\n"


def inline(underlying='name = "XYZ"', more="", name="a"):
    return f"[notes.{name}.terms]\n{TERMS}{more}\nunderlyings = [{{{underlying}}}]\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (inline(), r"notes\.a\.terms\.underlyings\.0\.name: no source names XYZ"),
        (SERVED + inline(more="issued = 2026-01-05"), r"notes\.a\.terms: underlyings\.0\.initial"),
        (SERVED + inline('name = "XYZ", initial = 9'), r"notes\.a\.terms: issued is needed"),
        (SERVED + inline(more="knocked_in = true"), "issued is needed, as knocked_in"),
        (SERVED + inline(more="cupon = 1"), r"notes\.a\.terms\.cupon: .* did you mean coupon"),
        (
            SERVED + inline('name = "XYZ", history = "no.csv"'),
            r"underlyings\.0\.history: .*no\.csv",
        ),
        (SERVED + inline(name='"a/#"'), "is not a note's name"),
        ("[notes.a]\nterms = 'no.toml'", r"notes\.a\.terms: .*no\.toml: No such file"),
        ("[notes.a]\npaths = 2000000\n" + inline(), r"notes\.a\.paths"),
        ("notes.a = 3", r"notes\.a"),
        ("[underlyings.XYZ.official_closes]\nmonday = 3", r"official_closes\.monday"),
    ],
)
def test_a_fault_is_named(tmp_path, text, cause):
    (path := tmp_path / "volfeed.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        check_config(str(path))


def test_a_source_serves_the_underlyings_that_it_names(tmp_path, capsys):
    text = "[[sources]]\ntype = 'simulator'\n" + inline('name = "spxw"').replace("knock_in", "#")
    (path := tmp_path / "volfeed.toml").write_text(text)
    check_config(str(path))
    said = capsys.readouterr()
    assert said.out.endswith("1 notes\n")
    assert "notes.a.terms: knock_in is not given" in said.err


def test_each_path_is_relative_to_the_file_that_holds_it(tmp_path):
    (tmp_path / "sheets").mkdir()
    underlying = 'name = "XYZ", history = "closes.csv"'
    (tmp_path / "sheets/b.toml").write_text(f"{TERMS}underlyings = [{{{underlying}}}]")
    (path := tmp_path / "volfeed.toml").write_text(
        "[notes.b]\nterms = 'sheets/b.toml'\n" + inline(underlying)
    )
    notes = load_settings(path).notes
    assert [notes[name].terms.underlyings[0].history for name in "ab"] == [
        tmp_path / "closes.csv",
        tmp_path / "sheets/closes.csv",
    ]
