"""The paper's method on raw regressions, and the cost of tuning it by `jax.grad`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfsn
from benchmarks import plain, problems
from benchmarks.harness import duration, number, race, table
from examples import paper


def _ends(optimizer, problem, seeds=20):
    """The median and worst excess, and the share of steps that are flagged."""

    def trial(key, data):
        batches = jaxfsn.draw_batches(key, data, batch_size=256, steps=300)
        path = jaxfsn.run(optimizer, problem.loss, jnp.zeros(data[0].shape[1]), batches)
        return path.params[-1], path.info.repaired.mean()

    keys = jax.random.split(jax.random.key(0), seeds)
    ends, flagged = jax.jit(jax.vmap(trial, (0, None)))(keys, problem.data)
    excess = np.array(list(map(problem.excess, ends)))
    return f"{number(np.median(excess))} ({number(excess.max())}); {flagged.mean():.0%}"


def guard():
    optimizers = {
        "as printed": jaxfsn.filtered_newton(guard=False),
        "`filtered_newton()`": jaxfsn.filtered_newton(),
        "`stochastic_newton()`": jaxfsn.stochastic_newton(),
    }
    rows = []
    for name in problems.NAMES:
        problem = problems.load(name)
        start = number(problem.excess(np.zeros(problem.x.shape[1])))
        rows.append([name, start, *(_ends(each, problem) for each in optimizers.values())])
    return table(["problem", "start", *optimizers], rows)


def tuning():
    (x, y), start, indices = paper.draw_problem()

    def by_run(settings, rows):
        batches = jaxfsn.index_batches((x, y), rows)
        return jaxfsn.run(jaxfsn.filtered_newton(*settings), paper.loss, start, batches).params[-1]

    def by_hand(settings, rows):
        def advance(state, inputs):
            t, rows = inputs
            batch = jnp.asarray(x)[rows], jnp.asarray(y)[rows]
            return plain.step(jnp, t == 0, *state, *batch, True, *settings), None

        first = start, 0 * start, jnp.eye(2)
        return jax.lax.scan(advance, first, (jnp.arange(len(rows)), rows))[0][0]

    def slopes(trial):
        def mean_loss(settings):
            ends = jax.vmap(trial, (None, 0))(settings, indices[:100])
            return jax.vmap(paper.loss, (0, None))(ends, (x, y)).mean()

        return functools.partial(jax.jit(jax.grad(mean_loss)), (0.9, 0.2))

    timings = race({"`run`": slopes(by_run), "by hand": slopes(by_hand)})
    np.testing.assert_allclose(*(timing.result for timing in timings.values()), rtol=1e-6)
    rows = [[name, duration(t.first), duration(t.warm)] for name, t in timings.items()]
    return table(["the gradient in α and β", "first call", "warm"], rows)
