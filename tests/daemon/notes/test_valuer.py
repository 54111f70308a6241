import json
from datetime import date

import pytest

import volfeed
from tests.support.note_desk import CLOSE, terms
from tests.support.programs import ROOT
from volfeed.daemon.notes import results
from volfeed.publishing.web.notes import Note
from volfeed.store.closes import read_closes
from volfeed.store.forgetting import forget
from volfeed.store.lease import FencedError, Lease

MONDAY = date(2026, 3, 2)


def test_a_result_is_the_library_s_on_the_surfaces_that_it_names(desk):
    new = {"underlyings": [{"name": "XYZ"}], "issued": None, "dates": [], "months": 1}
    notes = {"a": terms(), "b": terms("XYZ", "ABC"), "new": terms(**new)}
    desk.start(notes)
    documents = [desk.publish(97.0), desk.publish(underlying="ABC", status="degraded")]
    surfaces = [*map(volfeed.from_document, documents)]
    fields = "underlying", "sequence", "as_of", "status"
    for name, engine in (("a", "finite-differences"), ("b", "monte-carlo")):
        result = desk.result(name)
        expected = volfeed.price_note(notes[name], surfaces, engine=engine, paths=1000)
        assert result["value"] | {"warnings": result["warnings"]} == expected
        used = documents[: len(notes[name]["underlyings"])]
        assert result["surfaces"] == [{key: own[key] for key in fields} for own in used]
    found = [Note.model_validate(own) for own in desk.notes.results()]
    assert [(own.status, own.life.state) for own in found] == [
        ("live", "outstanding"),
        ("degraded", "outstanding"),
        ("live", "indicative"),
    ]


def test_notes_take_turns_on_the_newest_surface_and_only_when_it_has_changed(desk):
    desk.start({"a": terms(), "b": terms(), "other": terms("ABC")})
    desk.publish(underlying="ABC")
    turns = []
    for _ in range(5):
        desk.publish()
        desk.time += 2
        turns.append(desk.valuer.take_turn())
    assert turns == ["a", "b", "other", "a", "b"]
    before = desk.notes.result("a")["value"]
    newest = [desk.publish() for _ in range(3)][-1]
    assert (desk.round(), desk.round()) == (["a", "b"], [])
    after = desk.notes.result("a")
    assert (after["surfaces"][0]["sequence"], after["value"]) == (newest["sequence"], before)


def test_a_note_that_cannot_be_valued_says_why_and_costs_no_other(desk, monkeypatch):
    def value_note(note, *rest, real=results.value_note):
        return 1 / 0 if note.notional == 13 else real(note, *rest)

    monkeypatch.setattr(results, "value_note", value_note)
    notes = {"bug": terms(notional=13), "early": terms(issued="2026-03-03")}
    desk.start(notes | {"lacking": terms("XYZ", "ABC"), "sound": terms()}).publish()
    desk.round()
    *faulty, sound = desk.notes.results()
    assert {(own["status"], own["value"]) for own in faulty} == {("unvalued", None)}
    for own, cause in zip(faulty, ("ZeroDivision", "issued", "ABC has no surface"), strict=True):
        assert cause in own["cause"]
    assert sound["status"] == "live"


def test_a_note_that_kills_the_valuer_twice_is_set_aside(desk, monkeypatch):
    def value_note(note, *rest, real=results.value_note):
        if note.notional == 13:
            raise SystemExit
        return real(note, *rest)

    monkeypatch.setattr(results, "value_note", value_note)
    notes = {"a": terms(notional=13), "b": terms()}
    for _ in range(2):
        desk.start(notes).publish()
        with pytest.raises(SystemExit):
            desk.round()
    assert desk.start(notes).round() == ["b"]
    assert "2 valuers died on it" in desk.notes.result("a")["cause"]


def test_a_result_turns_stale_with_no_help_from_the_valuer(desk):
    def told():
        result = desk.notes.result("a")
        return result["cause"] if result["status"] == "stale" else result["status"]

    desk.start({"a": terms()}, note_stale_seconds=1e-6).publish()
    assert desk.result()["status"] == "live"
    desk.publish()
    assert "behind" in told()
    assert desk.start({"a": terms()}).result()["status"] == "live"
    desk.publish()
    assert told() == "live"
    desk.store.client.hset(desk.store.keys("XYZ")("state"), "fitted_at", 0)  # a dead calibrator
    assert told() == "the surface of XYZ is stale"
    desk.publish()
    Lease.extend([desk.lease], 0.0)
    assert "no valuer is running" in told()
    with pytest.raises(FencedError):
        desk.round()


def test_new_terms_withdraw_the_old_value_at_once(desk):
    desk.start({"a": terms(), "b": terms(), "gone": terms()}).publish()
    desk.round()
    desk.start({"a": terms(), "b": terms(coupon=0.01)})
    statuses = {own["name"]: own["status"] for own in desk.notes.results()}
    assert (statuses, desk.round()) == ({"a": "live", "b": "unvalued"}, ["b", "a"])
    assert not desk.notes.clear()
    Lease.extend([desk.lease], 0.0)
    assert (desk.notes.clear(), desk.notes.results()) == (True, [])


def test_a_knock_in_outlasts_a_restart_and_a_loss_of_keys_but_not_the_terms(desk):
    desk.start({"a": terms()})
    desk.publish(79.0, 0, CLOSE)
    desk.start({"a": terms()})
    forget(desk.store, "XYZ")
    surface = volfeed.from_document(desk.publish(92.0, 1))
    desk.round()
    desk.store.client.delete(*desk.store.client.keys("volfeed:{notes}:v1:*"))
    desk.watch.look()
    result = desk.result()
    assert [(own["event"], own["level"]) for own in result["life"]["events"]] == [
        ("knocked_in", 79)
    ]
    expected = volfeed.price_note(terms(knocked_in=True), [surface], engine="finite-differences")
    assert result["value"]["price"] == expected["price"]
    assert desk.start({"a": terms(knock_in=0.7)}).result()["life"]["events"] == []


def test_a_redeemed_note_has_ended_and_is_left_alone(desk):
    desk.start({"a": terms()}).publish(96.0, 2, CLOSE)
    result = desk.result()
    assert (Note.model_validate(result).status, result["value"]) == ("ended", None)
    assert result["life"]["events"][0]["amount"] == pytest.approx(100.1)  # 5 days at 7.3%
    desk.publish(92.0, 3)
    assert desk.round() == []


def test_a_rally_after_the_close_redeems_nothing(desk):
    desk.start({"a": terms()}).publish(92.0, 2, CLOSE)
    desk.publish(96.0, 2, 3 * CLOSE)
    assert desk.result()["value"]["redemption"].get("2026-03-04", 0) == 0


def test_a_date_that_was_missed_degrades_the_note_until_its_close_is_given(desk):
    desk.start({"a": terms()}).publish()
    desk.publish(92.0, 3)
    result = desk.result()
    assert (result["status"], result["life"]["unseen_dates"]) == ("degraded", ["2026-03-04"])
    assert result["life"]["missed_closes"] == {"XYZ": ["2026-03-02", "2026-03-03", "2026-03-04"]}
    for level, status in ((94, "live"), (95, "ended")):
        given = {"XYZ": {"official_closes": {"2026-03-04": level}}}
        assert desk.start({"a": terms()}, underlyings=given).result()["status"] == status


@pytest.mark.parametrize(
    ("surfaces", "close"),
    [
        ([(97.0, -60, {}), (96.0, -1, {}), (92.0, 1, {})], 96),
        ([(97.0, -400, {}), (92.0, 1, {})], 92),
        ([(97.0, -400, {}), (92.0, 400, {})], None),
        ([(96.0, -1, {})], None),
        ([(96.0, -1, {}), (96.0, -1, {"status": "stale"})], 96),
        ([(97.0, -60, {}), (79.0, 0, {"status": "degraded", "skipped": {"level": ""}})], 97),
        ([(79.0, 0, {"status": "degraded", "skipped": {"rejected_share": ""}})], 79),
        ([(79.0, 0, {"spot": None})], 79),
    ],
)
def test_a_close_is_the_last_sound_level_up_to_it(desk, surfaces, close):
    desk.start({})
    for level, seconds, changed in surfaces:
        desk.publish(level, 0, CLOSE + seconds, **changed)
    found = {day: own[0] for day, own in read_closes(desk.store, "XYZ").days.items()}
    assert found == ({MONDAY: pytest.approx(close, rel=5e-3)} if close else {})


def test_the_first_format_opens(desk):
    stored = json.loads((ROOT / "tests/released/notes_format1.json").read_text())
    for key, fields in stored.items():
        desk.store.client.hset(key, mapping=fields)
    (kept,) = map(Note.model_validate, desk.notes.results())
    assert (kept.status, kept.life.knocked_in) == ("stale", True)
    desk.start({"a": terms()}).publish(92.0, 1)
    assert Note.model_validate(desk.result()).life == kept.life
