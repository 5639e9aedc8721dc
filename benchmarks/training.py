"""`kronecker_newton` against tuned Adam and Muon, at equal wall time."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfsn
from benchmarks import networks, unseen_networks
from benchmarks.harness import table, timed

RATES = 1e-3, 3e-3, 1e-2, 3e-2, 1e-1
SECONDS = 2


def scheduled(factory):
    def make(steps, rate):
        return factory(
            lambda t: rate * jnp.minimum(20 * (t + 1) / steps, jnp.cos(jnp.pi * t / steps / 2) ** 2)
        )

    return make


class _Trainer:
    """Trains for a given time. The number of steps follows the speed of its earlier runs."""

    def __init__(self, network, make):
        @jax.jit
        def train(data, steps, rate, seed):
            optimizer = make(steps, rate)

            def advance(step, carry):
                params, state = carry
                key = jax.random.fold_in(jax.random.key(seed), step)
                rows = jax.random.randint(key, (256,), 0, len(data[1]))
                grads = jax.grad(network.loss)(params, (data[0][rows], data[1][rows]))
                updates, state = optimizer.update(grads, state, params)
                return optax.apply_updates(params, updates), state

            start = network.start, optimizer.init(network.start)
            return jax.lax.fori_loop(0, steps, advance, start)[0]

        data = jax.device_put(network.data)
        self.train, self.score = lambda *args: train(data, *args), jax.jit(network.score)
        self.first_call = timed(lambda: self.train(1, 0.01, 0))[0]
        self.speeds = [100 / timed(lambda: self.train(100, 0.01, 0))[0]]
        self(1, 0.01, 0)
        del self.speeds[0]

    def __call__(self, seconds, rate, seed):
        steps = int(seconds * np.median(self.speeds))
        spent, params = timed(lambda: self.train(steps, rate, seed))
        self.speeds.append(steps / spent)
        return np.nan_to_num(float(self.score(params)), nan=np.inf)


def _scores(trainer, rates):
    """The median of three seeds (and the worst), at the rate that is best on the first."""
    tried = {rate: trainer(SECONDS, rate, 0) for rate in rates}
    best = min(tried, key=tried.get)
    scores = [tried[best], *(trainer(SECONDS, best, seed) for seed in (1, 2))]
    return [
        f"{np.median(scores):.3g} ({max(scores):.3g})",
        f"{best:g}",
        f"{1e3 / np.median(trainer.speeds):.2g} ms",
        f"{trainer.first_call:.1f} s",
    ]


def _compare(builders):
    contestants = {
        "`kronecker_newton`": (jaxfsn.kronecker_newton, [0.02]),
        "Adam": (scheduled(optax.adam), RATES),
        "Muon": (scheduled(optax.contrib.muon), RATES),
    }
    rows = []
    for build in builders:
        with jax.enable_x64(False):
            try:
                network = build()
            except FileNotFoundError:
                rows.append([build.__name__, networks.NO_FASHION, *[""] * 4])
                continue
            for name, (make, rates) in contestants.items():
                rows.append([build.__name__, name, *_scores(_Trainer(network, make), rates)])
                print(*rows[-1], flush=True)
    return table(["network", "optimizer", "score", "rate", "a step", "compiling"], rows)


def training():
    return _compare(unseen_networks.ALL)


if __name__ == "__main__":  # the networks on which the defaults were chosen
    print(_compare(networks.ALL))
