import re

import pytest

from tests.support.programs import ROOT
from volfeed.config.loading import load_settings
from volfeed.config.settings import Settings
from volfeed.errors import InputError

DOCS = ROOT / "docs"


def load(tmp_path, text, flags=None):
    (path := tmp_path / "volfeed.toml").write_text(text)
    return load_settings(path, flags)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[carry]\nrate = 5.25", r"carry\.rate: .* write 0\.0525"),
        ("rate = 0.05", r"it belongs in \[carry\]"),
        ("[carry]\npolicy = 'schedule'", "needs a rate"),
        ("[heston]\nfrozen = {rho = 2}", "outside its bounds"),
        ("[underlyings.SPX.contract]\ntimezone = 'Mars'", "not an IANA time zone"),
        ("[underlyings.'a}b']", "is not a name"),
        ("[[receivers]]\ntype = 'slack'\nurl = 'ftp://x'", "must start with http"),
        ("[[sources]]\ntype = 'pigeon'", "pigeon"),
        ("[[", "not valid TOML"),
    ],
)
def test_a_fault_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLFEED_HTTP__PORT", "2")
    monkeypatch.setenv("VOLFEED_UNDERLYINGS__SPX__CARRY__RATE", "0.04")
    text = "http = {port = 1, host = '::1'}\n[filter]\nmin_volume = 3\n"
    text += "[underlyings.SPX]\nfilter.min_price = 1\ncontract.multiplier = 10"
    settings = load(tmp_path, text)
    assert (settings.http.port, settings.http.host) == (2, "::1")
    assert load(tmp_path, text, {"http": {"port": 3}}).http.port == 3
    own, other = settings.calibration("SPX"), settings.calibration("BTC")
    assert (own.carry.rate, own.filter.min_volume, own.filter.min_price) == (0.04, 3, 1)
    assert (other.carry.rate, other.filter.min_price) == (None, 0)
    assert (settings.spec("SPX").multiplier, settings.spec("SPX").currency) == (10, "USD")


def test_the_docs_name_every_setting_and_their_examples_load(tmp_path):
    pages = ("configuration", "feeds", "crypto", "databento", "brokers", "models")
    pages += "live-notes", "valuation"
    page = "".join((DOCS / f"{name}.md").read_text() for name in pages)
    schema = Settings.model_json_schema()
    names = {
        n for table in (schema, *schema["$defs"].values()) for n in table.get("properties", ())
    }
    assert names - set(re.findall(r"\w+", page)) == set()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for document in set(DOCS.glob("*.md")) - {DOCS / "valuation.md"}:
        for example in re.findall(r"```toml\n(.*?)```", document.read_text(), re.DOTALL):
            assert load(tmp_path, example) != Settings()
