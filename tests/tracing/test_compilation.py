import os
import subprocess
import sys

from gee_jax.tracing import compilation

FIT = (
    "import sys, jax, gee_jax as gj; gj.enable_compilation_cache(sys.argv[1]);"
    "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0); print(jax.jit(lambda x: x + 1)(1))"
)


def test_an_option_that_xla_does_not_know_leaves_the_others(monkeypatch):
    monkeypatch.setitem(compilation._OPTIONS, "test", {"xla_removed": True, "xla_backend_optimization_level": 0})
    assert compilation.compiler_options("test") == {"xla_backend_optimization_level": 0}


def test_a_damaged_cache_heals_and_a_whole_one_is_kept(tmp_path):
    def run():
        subprocess.run([sys.executable, "-W", "error", "-c", FIT, tmp_path], check=True, capture_output=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("*-cache")}

    first = run()
    assert first and run() == first
    for size in (100, 0):
        for path in first:
            os.truncate(path, size)
        assert run().keys() == first.keys() and all(path.stat().st_size > 100 for path in first)
