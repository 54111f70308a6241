from tests.support.made_up import chain
from tests.support.servers import CORE, until


def test_a_growing_file_and_a_drop_folder_are_followed(start, tmp_path):
    (tmp_path / "drop").mkdir()
    chain().to_csv(growing := tmp_path / "growing.csv", index=False)
    table = '[[sources]]\ntype = "file"\nfollow = true\npath = "{}"\n'
    daemon = start(
        "run",
        *CORE,
        "--role",
        "adapters",
        config=table.format("drop") + table.format("growing.csv"),
    ).ready()
    (tmp_path / "drop/notes.txt").write_text("not quotes")
    chain(underlying="ABC").to_parquet(tmp_path / "drop/a.parquet")
    with growing.open("a") as file:
        file.write(chain(5).to_csv(index=False, header=False) + "call,2026-04")
    daemon.surface("XYZ", lambda document: document["as_of"].endswith("05Z"))
    daemon.surface("ABC")
    until(lambda: daemon.metric("quotes_received_total") == 451)
    daemon.drained(451)
