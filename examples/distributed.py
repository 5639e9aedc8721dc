"""One fit across two processes on this machine, each holding half of the rows.

Usage: python examples/distributed.py
"""

import socket
import subprocess
import sys

import jax
import numpy as np

import jaxfsn

PROCESSES = 2


def rows_of(process):
    rng = np.random.default_rng(process)
    x = rng.normal(size=(20_000, 3))
    return x, rng.poisson(np.exp(1 + x @ [0.5, -0.2, 0.1])).astype(float)


def work(address, process):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    keep_collectives_on_loopback()
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    sharding = jax.NamedSharding(mesh, jax.P("rows"))
    x, y = (jax.make_array_from_process_local_data(sharding, part) for part in rows_of(process))
    fit = jaxfsn.glm.fit(x, y, "poisson")
    if process == 0:
        print(fit.status.name, fit.intercept, *fit.coef, *fit.stderr)
    jax.distributed.shutdown()


def keep_collectives_on_loopback():
    """Gloo listens on the host name's address by default, and JAX has no public option for it."""
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    def client():
        peers = distributed.global_state.client
        return xla_bridge.make_cpu_client(_jax.make_gloo_tcp_collectives(peers, "127.0.0.1"))

    xla_bridge.register_backend_factory("cpu", client, priority=0, fail_quietly=False)


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, address]
    workers = [subprocess.Popen([*command, str(process)]) for process in range(PROCESSES)]
    try:
        sys.exit(any([worker.wait(timeout=150) for worker in workers]))  # noqa: C419
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        launch()
    else:
        work(sys.argv[1], int(sys.argv[2]))
