import subprocess
import sys

HEAD = "from volfeed.numerics.jit import kernel\n"


def test_a_cached_kernel_is_reused_until_one_that_it_calls_changes(tmp_path):
    (tmp_path / "outer.py").write_text(
        f"{HEAD}from inner import inner\n@kernel\ndef outer(x): return 1 + inner(x)\n"
    )
    code = "from outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"

    def result_and_hits():
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    (inner := tmp_path / "inner.py").write_text(f"{HEAD}@kernel\ndef inner(x): return x\n")
    assert [result_and_hits(), result_and_hits()] == [[b"2", b"0"], [b"2", b"1"]]
    inner.write_text(f"{HEAD}@kernel\ndef inner(x): return 10 * x\n")
    assert result_and_hits() == [b"11", b"0"]
