"""The paper's two methods in an optax chain, on Fair's 1978 survey data from statsmodels."""

import jax
import numpy as np
import optax
import statsmodels.api as sm

import jaxfsn

table = sm.datasets.fair.load_pandas()
# Algorithm 2 as printed needs standardized columns: beta is in the Hessian's units.
x = sm.add_constant(((table.exog - table.exog.mean()) / table.exog.std()).to_numpy())
y = (table.endog > 0).to_numpy(float)
exact = sm.Logit(y, x).fit(disp=False)

STEPS = 400
loss = jaxfsn.glm.binomial.loss
batches = jaxfsn.draw_batches(jax.random.key(0), (x, y), batch_size=256, steps=STEPS)
start = np.zeros(x.shape[1])

errors = {}
for name in ("stochastic_newton", "filtered_newton"):
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        getattr(jaxfsn, name)(),
        # Neither method shrinks its own step, so a schedule lets the iterates settle.
        optax.scale_by_schedule(lambda step: 10 / (step + 10)),
    )
    params = jaxfsn.run(optimizer, loss, start, batches, keep="last").params
    errors[name] = np.max(np.abs(params - exact.params) / exact.bse)
    gap = loss(params, (x, y)) - loss(exact.params, (x, y))
    print(f"{name}: loss {gap:.1e} above the optimum, within {errors[name]:.2f} standard errors")
