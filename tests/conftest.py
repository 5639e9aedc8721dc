import importlib.metadata
import os

# Before NumPy loads: the idle BLAS threads of one test worker would spin and slow the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the time goes to compiling programs that run once.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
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
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds memory mappings, and a process may have only so many."""
    yield
    jax.clear_caches()
