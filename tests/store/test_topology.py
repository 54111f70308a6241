"""Several workers, and Redis as a Cluster, behind Sentinels, and with TLS and users."""

from collections import Counter
from contextlib import ExitStack, closing

import pytest
import redis
import trustme

import volfeed
from tests.support import servers
from tests.support.faults import Feeder, advancing, rising
from tests.support.made_up import chain, records
from tests.support.programs import program
from tests.support.servers import CORE, free_port, listening, until
from volfeed.store.connection import Store

PLAIN = "models = []\ndrift.enabled = false\nredis.lease_seconds = 3\n"


@pytest.mark.slow
def test_workers_share_a_cluster_and_take_over_from_the_dead(start, tmp_path):
    ports, names = [free_port() for _ in range(3)], ("A", "B", "C", "D", "E", "F")
    with ExitStack() as running:
        nodes, buses = [], [free_port() for _ in ports]
        for n, (port, bus) in enumerate(zip(ports, buses, strict=True)):
            more = "--cluster-enabled", "yes", "--cluster-config-file", f"{n}.conf"
            more += "--cluster-port", bus
            url = running.enter_context(servers.redis_server(tmp_path, port=port, more=more))
            nodes.append(redis.Redis.from_url(url))
            slots = n * 16384 // 3, (n + 1) * 16384 // 3 - 1
            nodes[n].execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
            nodes[n].execute_command("CLUSTER", "MEET", "127.0.0.1", ports[0], buses[0])
        until(lambda: all(node.cluster("INFO")["cluster_state"] == "ok" for node in nodes))
        until(lambda: all(len(node.execute_command("CLUSTER", "SLOTS")) == 3 for node in nodes))
        url = f"redis://127.0.0.1:{ports[1]}"
        store = running.enter_context(closing(Store(url, "volfeed")))

        def shares():
            leases = (store.client.get(store.keys(name)("lease:calibrator")) for name in names)
            return sorted(Counter(own.partition(b"/")[0] for own in leases if own).values())

        first = start("run", *CORE, "--redis", url, config=PLAIN).ready()
        with Feeder(first, names) as feeder, volfeed.Client(url).surfaces("F") as surfaces:
            until(lambda: shares() == [6])
            assert all(
                node.keys("*:surfaces") for node in until(lambda: all_of(first, 6) and nodes)
            )
            second = start("run", "--role", "filter,calibrator", "--redis", url, config=PLAIN)
            until(lambda: shares() == [3, 3])
            assert second.ready().get("/readyz").json()["obstacles"] == []
            sequences = [advancing(first, "F")["sequence"]]
            for process in (second.process, *second.children()):
                process.kill()
            until(lambda: shares() == [6])
            sequences += [[advancing(first, name) for name in names][-1]["sequence"]]
            assert rising(
                [*sequences, next(s.sequence for s in surfaces if s.sequence > sequences[1])]
            )
        feeder.all_counted_once()
        assert first.stop() == 0


def all_of(daemon, count):
    return len(daemon.get("/v1/surfaces").json()) == count


@pytest.mark.slow
def test_a_sentinel_failover(start, tmp_path):
    master, replica, watcher = (free_port() for _ in range(3))
    (tmp_path / "sentinel.conf").write_text(
        f"port {watcher}\nbind 127.0.0.1\ndir {tmp_path}\n"
        f"sentinel monitor main 127.0.0.1 {master} 1\n"
        "sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000\n"
    )
    following = "--replicaof", "127.0.0.1", master
    old = redis.Redis("127.0.0.1", master)
    with (
        servers.redis_server(tmp_path, port=master, more=("--repl-diskless-sync-delay", 0)),
        servers.redis_server(tmp_path, port=replica, more=following),
        ExitStack() as running,
    ):
        until(lambda: old.info("replication").get("slave0", {}).get("state") == "online")
        command = [servers.valkey_server(), tmp_path / "sentinel.conf", "--sentinel"]
        running.enter_context(listening(command, watcher))
        refusal = servers.volfeed("tail", "--redis", f"redis://127.0.0.1:{watcher}").stderr
        assert "write redis+sentinel://" in refusal
        url = f"redis+sentinel://127.0.0.1:{watcher}/main"
        daemon = start("run", *CORE, "--redis", url, config=PLAIN).ready()
        with Feeder(daemon) as feeder:
            feeder.broken = True
            (alert,) = until(lambda: daemon.alerts("parity"))
            old.set("replicated", 1)
            assert old.wait(1, 30_000) == 1
            before = advancing(daemon)
            servers.psutil.Process(old.info("server")["process_id"]).kill()
            after = advancing(daemon)
            assert redis.Redis("127.0.0.1", replica).info("replication")["role"] == "master"
            assert (after["sequence"] > before["sequence"], daemon.alerts("parity")) == (
                True,
                [alert],
            )
        daemon.drained(daemon.metric("quotes_received_total"))
        assert daemon.stop() == 0


def test_tls_with_a_user_who_has_only_our_keys(start, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    own = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    own.write_to_path(tmp_path / "own.pem")
    (tmp_path / "redis.conf").write_text(
        f"port 0\ntls-port {port}\nbind 127.0.0.1\ndir {tmp_path}\ntls-auth-clients no\n"
        f"tls-cert-file {tmp_path}/own.pem\ntls-key-file {tmp_path}/own.pem\nuser default off\n"
        "user volfeed on >s3cret ~volfeed:* +@all -@dangerous -@pubsub\n"
    )
    place, trust = f"127.0.0.1:{port}", f"?ssl_ca_certs={tmp_path}/ca.pem"
    with listening([program("redis-server"), tmp_path / "redis.conf"], port):
        url = f"rediss://volfeed:s3cret@{place}{trust}"
        daemon = start("run", *CORE, "--redis", url, config=PLAIN).ready()
        daemon.post(records(chain()))
        assert daemon.surface("XYZ")["sequence"] == volfeed.Client(url).latest("XYZ").sequence
        assert len(daemon.get("/v1/books/XYZ").json()) == 150
        assert "s3cret" not in str(daemon.log) + str([c.cmdline() for c in daemon.children()])
        for wrong, cause in [
            (f"rediss://volfeed:guess@{place}{trust}", "invalid username-password"),
            (f"rediss://volfeed:s3cret@{place}", "certificate verify failed"),
            (f"{url}&colour=red", "URL cannot be read"),
        ]:
            with pytest.raises(volfeed.InputError, match=cause):
                Store(wrong, "volfeed").check()
        assert daemon.stop() == 0
