import gc
import importlib.metadata
import os
import pathlib

# Before NumPy loads: the idle BLAS threads of one test worker would spin and slow the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the time goes to compiling programs that run once. Child processes inherit these.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1 "
    # Tests marked `optimized` run as fast with these, and compile in half the time.
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    # These passes take a third of the time on nested loops, and leave the arithmetic as it is.
    "--xla_disable_hlo_passes=simplify-while-loops,simplify-conditional,"
    "while-loop-constant-sinking,reshape-mover,constant_folding"
    # This one is gone from later versions, and XLA aborts on a flag that it does not know.
    + " --xla_cpu_use_fusion_emitters=false"
    * importlib.metadata.version("jaxlib").startswith("0.10."),
)

import jax
import matplotlib
import pytest

from tests.support import OPTIMIZERS

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("Agg")


@pytest.fixture(params=OPTIMIZERS)
def factory(request):
    """Each of the Newton optimizers."""
    return OPTIMIZERS[request.param]


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def nnx():
    """It uses private names of JAX, so it cannot be imported until Flax follows a new release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def by_rows(monkeypatch):
    """`minimize` treats small data as it does large data, and sums it a chunk at a time."""
    monkeypatch.setattr("jaxfsn._fit.method._WHOLE_UP_TO", 0)
    monkeypatch.setattr("jaxfsn._fit.method._WHOLE_FITS_MEMORY", 0)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _optimize_if_marked(request):
    before = jax.config.values["jax_disable_most_optimizations"]
    if request.node.get_closest_marker("optimized"):
        jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds memory mappings, and a process may have only 65,000."""
    yield
    mappings = pathlib.Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


def pytest_collection_finish():
    """Tracing makes many objects, and the collector would walk all imports again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
