import json
import socket
import sys
from subprocess import CompletedProcess

import pytest

import volfeed
from tests.support import made_up, servers
from volfeed.cli.main import main


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made_up.chain().to_csv("chain.csv", index=False)
    made_up.chain(days=[30], strikes=[100]).to_csv("thin.csv", index=False)
    (tmp_path / "typo.toml").write_text("[filter]\nmin_volum = 1")
    (tmp_path / "lost.toml").write_text('[[sources]]\ntype = "file"\npath = "lost.csv"')


def test_fit_prints_a_table_or_the_document():
    assert servers.volfeed("fit", "chain.csv").stdout.count("100.0%") == 3
    document = json.loads(servers.volfeed("fit", "chain.csv", "--json").stdout)
    assert volfeed.from_document(document).implied_vol(100.75, 0.25) == pytest.approx(0.2, abs=1e-3)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit lost.csv", "lost.csv: No such file"),
        ("fit thin.csv", "too few quotes"),
        ("fit typo.toml", "no known headings"),
        ("fit chain.csv --as-of never", "as_of"),
        ("replay chain.csv lost.csv", "lost.csv: No such file"),
        ("replay chain.csv --speed 0", "--speed"),
        ("check-config typo.toml", "did you mean min_volume"),
        ("check-config lost.toml", "lost.csv: No such file"),
        ("run nothing", "no such file, nor a preset"),
        ("run --role cook", "not a role"),
        ("run --role publisher --port {taken}", "Address already in use"),
        ("run --role publisher --port 0 --data-dir chain.csv", "cannot keep data"),
        ("demo --port 0 --redis redis://me:secret@127.0.0.1:{closed}", "cannot use Redis"),
        ("tail --data-dir nowhere", "no daemon is running"),
    ],
)
def test_a_mistake_gets_one_clear_message(command, cause, monkeypatch, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        words = command.format(taken=taken.getsockname()[1], closed=closed.getsockname()[1])
        if words.startswith(("run", "demo", "replay")):  # these take over the process's signals
            done = servers.volfeed(*words.split())
        else:
            monkeypatch.setattr(sys, "argv", ["volfeed", *words.split()])
            with pytest.raises(SystemExit) as ended:
                main()
            done = CompletedProcess(words, ended.value.code, *capsys.readouterr())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1), done.stderr
    assert cause in done.stderr
    assert "secret" not in done.stderr
