import gc
import os
import subprocess
import sys

# These tests compile hundreds of small programs and run each only briefly.
if "XLA_FLAGS" not in os.environ:
    plain = "--xla_backend_optimization_level=0"
    quick = f"{plain} --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # A flag that this XLA does not know aborts the process, so another one tries them.
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    failed = subprocess.run(probe, env={**os.environ, "XLA_FLAGS": quick}, capture_output=True).returncode
    os.environ["XLA_FLAGS"] = plain if failed else quick
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # every core already has a test worker
os.environ["MPLBACKEND"] = "agg"

import jax
import pytest
from hypothesis import settings

import gee_jax  # noqa: F401  (turns on float64)

gc.set_threshold(100_000, 50, 1000)  # JAX's caches are millions of objects, which every full collection visits
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    first_cases = {}
    for item in items:
        if item.get_closest_marker("sampled") and first_cases.setdefault(item.function, item) is not item:
            item.add_marker("slow")
    # The longest files go first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent.name not in ("crossing", "docs", "formulas", "studies", "sweep"))


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs its programs for longer than they take to compile."""
    from gee_jax.tracing import compilation

    monkeypatch.setitem(compilation._OPTIONS["repeated"], "xla_backend_optimization_level", 2)
    compilation.compiler_options.cache_clear()
    yield
    compilation.compiler_options.cache_clear()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def record(name, *_, **__):
        if name == "/jax/core/compile/backend_compile_duration":
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
