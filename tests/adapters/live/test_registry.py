import re
import socket

import pandas as pd

from tests.support import made_up
from tests.support.programs import ROOT
from tests.support.servers import CORE


def test_the_docs_adapter_runs_as_an_entry_point(start, tmp_path, monkeypatch):
    page = (ROOT / "docs/feeds.md").read_text()
    (tmp_path / "my_feed.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (info := tmp_path / "my_feed-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my_feed\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[volfeed.adapters]\nlines = my_feed:stream\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    quotes = made_up.chain().assign(expiry=lambda q: q.expiry - q.time + pd.Timestamp.now("UTC"))
    text = quotes[["underlying", "kind", "expiry", "strike", "bid", "ask"]].to_csv(
        index=False, header=False
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        port = server.getsockname()[1]
        daemon = start(
            "run",
            *CORE,
            "--role",
            "adapters",
            config=f'[[sources]]\ntype = "lines"\nhost = "127.0.0.1"\nport = {port}',
        )
        with server.accept()[0] as line:
            line.sendall(text.encode())
            daemon.ready().surface("XYZ", lambda document: len(document["expiries"]) == 3)
