"""How long a first caller waits for `minimize` and for the filter, beside optax's own loops."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfsn
from benchmarks.harness import duration, table, timed


def _cases():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=(500, 5)), np.linspace(0, 5, 500)
    labels, y = 1.0 * (x.sum(1) > rng.logistic(size=500)), 3 * np.exp(-t) + rng.normal(size=500)

    def mixture(p, y):
        each = jax.scipy.stats.norm.logpdf(y[:, None], p[:2], jnp.exp(p[2:4]))
        return -jax.nn.logsumexp(each + jax.nn.log_sigmoid(p[4] * np.array([1, -1])), 1).mean()

    def decay(p, rows):
        return jnp.mean((p[0] * jnp.exp(-p[1] * rows[0]) + p[2] - rows[1]) ** 2)

    return {
        "logistic": (jaxfsn.glm.binomial.loss, np.zeros(5), (x, labels)),
        "curve": (decay, np.ones(3), (t, y)),
        "mixture": (mixture, np.array([0.0, 2, 0, 0, 0]), y),
    }


def _lbfgs(loss_fn, start, data):
    optimizer = optax.lbfgs()

    def value_fn(params):
        return loss_fn(params, data)

    def step(carry):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=value_fn
        )
        return params + updates, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 500) & (jnp.linalg.norm(grad) > 1e-8))

    return jax.lax.while_loop(unfinished, step, (start, optimizer.init(start)))[0]


def _first_call(fn, *args):
    jax.clear_caches()
    return timed(lambda: fn(*args))[0]


def minimize_compiling():
    rows = []
    for name, (loss_fn, *inputs) in _cases().items():

        def ours(start, data, loss_fn=loss_fn):
            return jaxfsn.minimize(loss_fn, start, data).params

        peer = jax.jit(lambda *inputs, loss_fn=loss_fn: _lbfgs(loss_fn, *inputs))
        eager, jitted, lbfgs = (_first_call(fn, *inputs) for fn in (ours, jax.jit(ours), peer))
        rows.append([name, *map(duration, (eager, jitted, lbfgs)), f"{jitted / lbfgs:.1f}×"])
    return table(["loss", "eager", "under jit", "`optax.lbfgs`", "jit over that"], rows)


def filter_compiling():
    batches = np.zeros((100, 32, 8), np.float32), np.zeros((100, 32), np.float32)
    optimizers = {
        "Adam": optax.adam(0.01),
        "large form": jaxfsn.adaptive_newton(hessian_free=True),
        "dense form": jaxfsn.adaptive_newton(),
    }

    def loss(params, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ params, batch[1]).mean()

    def compiled(optimizer):
        train = jax.jit(lambda *inputs: jaxfsn.run(optimizer, loss, *inputs, keep="last"))
        return train.lower(np.zeros(8, np.float32), batches).compile().as_text()

    with jax.enable_x64(False):
        kernels = {name: compiled(each).count(" fusion(") for name, each in optimizers.items()}
        seconds = {name: _first_call(compiled, each) for name, each in optimizers.items()}
    rows = [[name, str(kernels[name]), duration(seconds[name])] for name in optimizers]
    return table(["optimizer", "fused kernels", "compiling"], rows)
