"""How often 95% intervals hold the true coefficient, over simulated data sets under vmap."""

import jax
import jax.numpy as jnp

import jaxfsn

TRIALS, ROWS = 1000, 1024


def _trial(key):
    x_key, y_key = jax.random.split(key)
    x = jax.random.normal(x_key, (ROWS, 2)) * jnp.array([1.0, 50.0])
    truth = jnp.array([0.5, -0.01])
    labels = jax.random.bernoulli(y_key, jax.nn.sigmoid(x @ truth))
    logistic = jaxfsn.glm.fit(x, labels, "binomial")

    uneven = x @ truth + x[:, 0] * jax.random.normal(y_key, (ROWS,))
    squares = jaxfsn.minimize(
        jaxfsn.glm.gaussian.loss, 0 * truth, (x, uneven), covariance="sandwich"
    )

    batches = x.reshape(-1, 8, 2), labels.reshape(-1, 8)
    path = jaxfsn.run(jaxfsn.tracking_newton(), jaxfsn.glm.binomial.loss, 0 * truth, batches)

    def covers(estimate, covariance):
        return jnp.abs(estimate - truth) <= 1.96 * jnp.sqrt(jnp.diagonal(covariance))

    return {
        "`glm.fit`, logistic, model-based": covers(logistic.coef, logistic.covariance[1:, 1:]),
        "`minimize`, heteroscedastic, sandwich": covers(squares.params, squares.covariance),
        "`tracked_covariance`, logistic, one pass": covers(
            path.params[-1], jaxfsn.tracked_covariance(path.state)
        ),
    }


def study():
    covered = jax.jit(jax.vmap(_trial))(jax.random.split(jax.random.key(0), TRIALS))
    return {name: float(hits.mean()) for name, hits in covered.items()}
