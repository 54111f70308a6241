from volfeed.cli.output import is_among


def test_an_input_is_known_by_any_of_its_names(tmp_path):
    quotes, other = tmp_path / "quotes.csv", tmp_path / "other.csv"
    quotes.touch()
    other.touch()
    (tmp_path / "soft").symlink_to(quotes)
    (tmp_path / "hard").hardlink_to(quotes)
    read = [None, "http://127.0.0.1/v1/surfaces/SPX", "a-preset", str(quotes)]
    names = "quotes.csv", "soft", "hard", "other.csv", "new.html"
    assert [own for own in names if is_among(tmp_path / own, read)] == [*names[:3]]
