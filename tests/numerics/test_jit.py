import os
import subprocess
import sys

import pytest

HEAD = "from volfeed.numerics.jit import kernel\n"
CALL = "from outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"
# Each file may then hold nothing, as on a full disk.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "inner.py").write_text(f"{HEAD}@kernel\ndef inner(x): return x\n")
    (tmp_path / "outer.py").write_text(
        f"{HEAD}from inner import inner\n@kernel\ndef outer(x): return 1 + inner(x)\n"
    )
    return tmp_path


def run(folder, before=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", before + CALL]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def result_and_hits(folder):
    done = run(folder)
    assert (done.returncode, done.stderr) == (0, "")
    return tuple(map(int, done.stdout.split()))


def test_a_cached_kernel_is_reused_until_one_that_it_calls_changes(folder):
    assert [result_and_hits(folder), result_and_hits(folder)] == [(2, 0), (2, 1)]
    (folder / "inner.py").write_text(f"{HEAD}@kernel\ndef inner(x): return 10 * x\n")
    assert result_and_hits(folder) == (11, 0)


def test_a_damaged_file_is_compiled_again_and_replaced(folder):
    result_and_hits(folder)
    (path,) = (own for own in (folder / "cache").rglob("*") if own.is_file())
    whole, half = path.read_bytes(), path.stat().st_size // 2
    for damaged in (b"", whole[:half], whole[:half] + bytes(64) + whole[half + 64 :]):
        path.write_bytes(damaged)
        assert result_and_hits(folder) == (2, 0)
    assert result_and_hits(folder) == (2, 1)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_a_warning_and_keeps_no_outdated_code(folder):
    result_and_hits(folder)
    (folder / "inner.py").write_text(f"{HEAD}@kernel\ndef inner(x): return 10 * x\n")
    done = run(folder, FULL_DISK)
    assert (done.returncode, done.stdout) == (0, "11 0\n")
    assert "cannot be kept (File too large)" in done.stderr
    assert result_and_hits(folder) == (11, 0)
