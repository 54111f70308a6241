import io

import pandas as pd
from typer.testing import CliRunner

import volfeed
from tests.support.made_up import chain, shifted
from volfeed.cli.commands import app


def printed(*words):
    return CliRunner().invoke(app, ["chain", *map(str, words)], catch_exceptions=False).stdout


def test_a_file_as_csv_and_as_a_table_of_one_expiry(tmp_path):
    shifted(chain(), 1.5).to_csv(path := tmp_path / "quotes.csv", index=False)
    table, expected = pd.read_csv(io.StringIO(printed(path, "--csv"))), volfeed.fit(path, []).chain
    pd.testing.assert_frame_equal(table.iloc[:, 1:], expected.iloc[:, 1:], check_dtype=False)
    lines = printed(path, "--expiry", "2026-06-01").splitlines()
    assert (lines[2], len(lines)) == ("expiry 2026-06-01 15:00", 54)
    (bad,) = (line.split() for line in lines if "-1.48" in line)
    assert (bad[:2], bad[-1]) == (["100", "call"], "outlier")


def test_a_file_with_no_expiry_takes_the_flags(tmp_path):
    chain(days=[91]).drop(columns="expiry").to_csv(path := tmp_path / "quotes.csv", index=False)
    text = printed(path, "--expiry", "2026-06-01", "--market", "us-index", "--csv")
    assert pd.read_csv(io.StringIO(text)).expiry.tolist() == ["2026-06-01T20:00:00Z"] * 50
