"""Hessian-free fits of losses without rows, beside the passes of SciPy's L-BFGS-B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxfsn import minimize
from jaxfsn._linalg.probes import estimate_diagonals

pytestmark = pytest.mark.quick


def valleys(p):
    """Many copies of one valley, which a noisy preconditioner would pull out of step."""
    return jnp.sum(100 * (p[1::2] - p[::2] ** 2) ** 2 + (1 - p[::2]) ** 2)


def flat_zero(p):
    return jnp.sum(jnp.arange(1, len(p) + 1) * p**2) ** 2


def quartic_chain(p):
    return jnp.sum((p[:-1] ** 2 + p[1:] ** 2) ** 2 - 4 * p[:-1] + 3)


def string(p):
    """So ill-conditioned that only directions that stay conjugate get there."""
    return jnp.sum(jnp.diff(p) ** 2) + (p[0] - 1) ** 2 + (p[-1] - 2) ** 2


def convolution(p):
    """Its diagonal is uniform, and every estimate of that is noisy."""
    spectrum = np.random.default_rng(0).permutation(np.geomspace(1e-2, 1, len(p) // 2 + 1))
    return 1 + jnp.sum(jnp.fft.irfft(spectrum * jnp.fft.rfft(p - jnp.arange(len(p)) % 7)) ** 2)


@pytest.mark.parametrize("loss", [valleys, flat_zero, quartic_chain, string, convolution])
def test_it_ends_as_low_as_lbfgsb_in_about_as_many_passes(loss):
    start, options = np.tile([-1.2, 1], 600), {"ftol": 1e-15, "gtol": 1e-8}
    both = jax.jit(jax.value_and_grad(loss))
    peer = scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B", options=options)
    solution = minimize(loss, start)
    assert solution.converged and loss(solution.params) <= peer.fun * (1 + 1e-9) + 1e-15
    assert solution.passes < 1.5 * peer.nfev + 20


def test_a_stiff_penalty_at_the_start_is_not_taken_for_the_curvature_at_the_end():
    weights = np.geomspace(1e-3, 1, 1100)

    def loss(p):
        return 1e22 * jnp.sum(jax.nn.relu(p - 5) ** 2) + jnp.sum(weights * (p - 1) ** 2)

    solution = minimize(loss, np.full(1100, 9.0))
    assert solution.converged
    assert_allclose(solution.params, 1, atol=1e-9)


def test_strided_probes_are_exact_for_a_narrow_band():
    band = np.triu(np.tril(np.random.default_rng(0).normal(size=(30, 30)), 3), -3)
    estimates = estimate_diagonals(lambda v: band @ v, jnp.ones(30), 0, probes=2, stride=4)
    assert_allclose(estimates, [np.diag(band)] * 2)
