import gzip
import json

import pytest

import volfeed
from tests.support import layouts, made_up, real_data, servers, stocks
from tests.support.programs import ROOT
from volfeed.cli.load_surface import load_surface


def price(words, *more):
    done = servers.volfeed("price", "--json", *words.split(), *more)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["price"]


def test_an_option_from_parameters():
    terms = "--spot 100 --strike 105 --years 0.5 --rate 0.05 --param sigma=0.2"
    assert price(f"--model black-scholes {terms}") == pytest.approx(4.581680, abs=1e-6)


def test_an_american_put_on_a_surface_is_worth_what_exercise_pays(tmp_path):
    document = volfeed.fit(stocks.american(), []).to_document()
    (saved := tmp_path / "saved.json").write_text(json.dumps(document))
    found = price("--kind put --american --strike 90 --years 0.5 --surface", saved)
    assert found == pytest.approx(40, abs=0.02)


def test_a_note_on_a_saved_surface(tmp_path):
    document = volfeed.fit(ROOT / "examples/chain.csv").to_document()
    (saved := tmp_path / "saved.json").write_text(json.dumps(document))
    note = ROOT / "examples/els.toml"
    assert 90 < price("--engine finite-differences --surface", saved, "--note", note) < 103


def cboe(**extra):
    options = [{"option": o.occ, "bid": o.bid, "ask": o.ask} for o in layouts.options(9)]
    data = {"options": options, "symbol": "XYZ", "current_price": layouts.SPOT}
    data["last_trade_time"] = "2026-03-16T16:00:00"
    return json.dumps({"timestamp": "2026-03-16 20:00:00", "data": data, "symbol": "XYZ"} | extra)


@pytest.fixture(scope="module")
def document():
    return volfeed.fit(made_up.chain(vol=layouts.VOL, skew=0), []).to_document()


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("saved.json", str.encode),
        ("saved.json", lambda text: text.encode("utf-8-sig")),
        ("saved.json", lambda text: text.encode("utf-16")),
        ("saved.json.gz", lambda text: gzip.compress(text.encode())),
        ("saved", str.encode),
    ],
    ids=["plain", "BOM", "UTF-16", "gzip", "no suffix"],
)
def test_quotes_and_documents_are_told_apart_by_content(tmp_path, document, name, pack):
    for text in (cboe(), cboe(schema=1, name="mixture"), json.dumps(document)):
        (path := tmp_path / name).write_bytes(pack(text))
        surface = load_surface(str(path), market="us-index")
        expiry = surface.expiries[-1]
        found = surface.implied_vol(surface.forward(expiry), expiry)
        assert found == pytest.approx(layouts.VOL, abs=0.01), text[:80]


def test_a_broken_document_is_refused_with_its_cause(tmp_path, document):
    broken = {
        "Unterminated string": json.dumps(document)[:5],
        "not a surface document.*carry": json.dumps(
            {k: document[k] for k in {*document} - {"carry"}}
        ),
        "no expiries": json.dumps(document | {"expiries": []}),
        "could not convert": json.dumps(document | {"spot": "high"}),
        "stickiness must be finite": json.dumps(document | {"stickiness": float("inf")}),
        "forwards must be finite": json.dumps(
            document | {"carry": document["carry"] | {"forwards": [None]}}
        ),
        "AttributeError": json.dumps(document | {"models": []}),
        "upgrade volfeed": json.dumps(document | {"schema": 2}),
        "Its keys are 'error'": '{"error": "no such surface"}',
    }
    for cause, text in broken.items():
        (path := tmp_path / "saved.json").write_text(text)
        with pytest.raises(volfeed.InputError, match=f"saved.json: .*{cause}"):
            load_surface(str(path))


@pytest.mark.slow
def test_an_option_on_cboes_json_is_priced_within_its_quote():
    path = real_data.path(real_data.RUT)
    options = json.loads(path.read_text())["data"]["options"]
    quote = next(own for own in options if own["option"] == "RUT231215P01800000")
    years = (85 + 18.25 / 24) / 365  # from the close on 20 September to that morning
    found = price(f"--kind put --strike 1800 --years {years} --surface", path)
    assert quote["bid"] <= found <= quote["ask"]
