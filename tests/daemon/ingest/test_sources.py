from tests.support.made_up import chain
from tests.support.servers import CORE, until


def test_a_file_is_played_and_a_growing_file_and_a_drop_folder_are_followed(start, tmp_path):
    (tmp_path / "drop").mkdir()
    chain().to_csv(growing := tmp_path / "growing.csv", index=False)
    chain(underlying="DEF").to_csv(tmp_path / "whole.csv", index=False)
    played = '[[sources]]\ntype = "file"\npath = "whole.csv"\n'
    table = '[[sources]]\ntype = "file"\nfollow = true\npath = "{}"\n'
    daemon = start(
        "run",
        *CORE,
        "--role",
        "adapters",
        config=played + table.format("drop") + table.format("growing.csv"),
    ).ready()
    (tmp_path / "drop/notes.txt").write_text("not quotes")
    chain(underlying="ABC").to_parquet(tmp_path / "drop/a.parquet")
    with growing.open("a") as file:
        file.write(chain(5).to_csv(index=False, header=False) + "call,2026-04")
    daemon.surface("XYZ", lambda document: document["as_of"].endswith("05Z"))
    assert [len(daemon.surface(name)["expiries"]) for name in ("ABC", "DEF")] == [3, 3]
    until(lambda: daemon.metric("quotes_received_total") == 601)
    daemon.drained(601)
