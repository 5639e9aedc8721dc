"""Exact fits, side by side with other solvers."""

import functools
import warnings

import equinox as eqx
import glum
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pandas as pd
import scipy.sparse
from sklearn import linear_model, preprocessing

import jaxfsn
from benchmarks import problems
from benchmarks.harness import duration, number, race, speedup, table, timed

TARGET = 1e-3
PATIENCE = 20  # a quasi-Newton peer may take this many times as long as `minimize`


def _jaxfsn(x, y, family, weights=None):
    fit = jaxfsn.glm.fit(x, y, family, weights=weights, covariance=None)
    return np.append(fit.intercept, fit.coef)


def _scikit_learn(x, y, family, weights=None, tol=1e-4):
    settings = {"solver": "newton-cholesky", "tol": tol}
    if family == "binomial":
        model = linear_model.LogisticRegression(C=np.inf, **settings)
    else:
        model = linear_model.TweedieRegressor(power=int(family == "poisson"), alpha=0, **settings)
    model.fit(x, y, sample_weight=weights)
    return np.append(model.intercept_, model.coef_)


def _glum(x, y, family, weights=None, tol=1e-4):
    model = glum.GeneralizedLinearRegressor(
        family=family, alpha=0, gradient_tol=tol, drop_first=True
    )
    model.fit(x, y, sample_weight=weights)
    return np.append(model.intercept_, model.coef_)


def _scikit_learn_on_frame(frame, y, family, tol, sparse):
    """A level's column follows the numeric ones, as in `Problem.x`."""
    factors = frame.select_dtypes("category").columns
    x = frame.drop(columns=factors).to_numpy(float)
    if len(factors) and sparse:
        dummies = preprocessing.OneHotEncoder(drop="first").fit_transform(frame[factors])
        x = scipy.sparse.hstack([x, dummies], "csr")
    elif len(factors):
        x = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    return _scikit_learn(x, y, family, tol=tol)


def _accurate(solver, problem, x):
    """The solver at its default tolerance, or the first tighter one that reaches the target."""
    for tol in (1e-4, 1e-6, 1e-8):
        call = functools.partial(solver, x, problem.y, problem.family, tol=tol)
        if problem.excess(call()) <= TARGET:
            return call
    raise RuntimeError(f"{solver} does not reach the target.")


def glms():
    warnings.simplefilter("ignore", FutureWarning)
    rows = []
    for name in (*problems.NAMES, "synthetic"):
        real = name in problems.NAMES
        problem = problems.load(name) if real else problems.correlated_logistic(1_000_000, 100)
        x = problem.frame if real else np.ascontiguousarray(problem.x[:, 1:])
        factors = x.select_dtypes("category").shape[1] if real else 0
        forms = [functools.partial(_scikit_learn_on_frame, sparse=s) for s in (False, True)]
        forms = forms[: 1 + (factors > 0)] if real else [_scikit_learn]
        timings = race(
            {
                "ours": functools.partial(_jaxfsn, x, problem.y, problem.family),
                "scikit-learn": min(
                    (_accurate(f, problem, x) for f in forms), key=lambda f: timed(f)[0]
                ),
                "glum": _accurate(_glum, problem, x),
            }
        )
        assert all(problem.excess(timing.result) <= TARGET for timing in timings.values())
        shape = f"{len(x):,} × {problem.x.shape[1] - 1}"
        rows.append([name, shape, factors, *timings.values(), f"{speedup(timings):.1f}×"])
    return table(
        ["problem", "terms", "factors", "`glm.fit`", "scikit-learn", "glum", "speed-up"], rows
    )


def bootstrap():
    warnings.simplefilter("ignore", FutureWarning)
    problem = problems.correlated_logistic(2000, 10)
    x, y = np.ascontiguousarray(problem.x[:, 1:]), problem.y
    counts = np.random.default_rng(0).multinomial(2000, np.ones(2000) / 2000, 1000)
    weights = counts.astype(float)

    @jax.jit
    def vmapped(x, y, weights):
        fits = jax.vmap(lambda w: jaxfsn.glm.fit(x, y, "binomial", weights=w, covariance=None))(
            weights
        )
        return jnp.column_stack([fits.intercept, fits.coef])

    def loop(solver):
        return lambda: [solver(x, y, "binomial", w) for w in weights]

    # One fit shows which peer is the faster; a thousand of the slower would only take long.
    solvers = {"scikit-learn": _scikit_learn, "glum": _glum}
    single = race(
        {n: functools.partial(s, x, y, "binomial", weights[0]) for n, s in solvers.items()}, 0.1
    )
    peer = min(single, key=lambda name: single[name].warm)
    timings = race({"jaxfsn": lambda: vmapped(x, y, weights), peer: loop(solvers[peer])})
    results = [np.asarray(timing.result) for timing in timings.values()]
    for count, *fitted in zip(counts, *results, strict=True):
        resampled = problems.Problem("binomial", problem.x.repeat(count, 0), y.repeat(count))
        assert max(map(resampled.excess, fitted)) <= TARGET
    row = [*timings.values(), f"{speedup(timings):.1f}×"]
    return table(["`glm.fit` under vmap", f"a loop over {peer}", "speed-up"], [row])


def _lbfgs(loss, start, data):
    solver, objective = optax.lbfgs(), lambda data: functools.partial(loss, batch=data)

    @jax.jit
    def advance(params, state, data):
        value, grad = optax.value_and_grad_from_state(objective(data))(params, state=state)
        updates, state = solver.update(
            grad, state, params, value=value, grad=grad, value_fn=objective(data)
        )
        return params + updates, state

    return advance, jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), solver.init(start))


def _bfgs(loss, start, data):
    solver, value = optx.BFGS(rtol=0, atol=0), jax.ShapeDtypeStruct((), start.dtype)

    def fn(params, data):
        return loss(params, data), None

    @eqx.filter_jit
    def advance(params, state, data):
        return solver.step(fn, params, data, {}, state, frozenset())[:2]

    return advance, solver.init(fn, start, data, {}, value, None, frozenset())


def _time_to_target(peer, problem, limit):
    """Seconds of compiled steps until the target is met, and whether it was. Checks are free."""
    spent, data = timed(lambda: jax.device_put(problem.data))
    params = jnp.zeros(problem.x.shape[1])
    advance, state = peer(problem.loss, params, data)
    jax.block_until_ready(advance(*advance(params, state, data), data))
    while spent < limit:
        seconds, (params, state) = timed(functools.partial(advance, params, state, data))
        spent += seconds
        if problem.excess(params) <= TARGET:
            return spent, f"{duration(spent)}"
    return spent, f"> {duration(spent)} (inefficiency {number(problem.excess(params))})"


def minimize():
    rows, ratios = [], []
    for name in problems.NAMES:
        problem = problems.load(name)
        call = functools.partial(jaxfsn.minimize, problem.loss, 0 * problem.optimum, problem.data)
        ours = race({"jaxfsn": call}, seconds=0.3)["jaxfsn"]
        assert problem.excess(ours.result.params) <= TARGET
        # A slow peer is run once, and a quick one three times for a median.
        limit, repeats = PATIENCE * ours.warm, 1 if ours.warm > 0.5 else 3
        peers = [
            sorted(_time_to_target(peer, problem, limit) for _ in range(repeats))[repeats // 2]
            for peer in (_lbfgs, _bfgs)
        ]
        seconds, text = min(peers)
        ratios.append(seconds / ours.warm)
        rows.append(
            [name, ours, *(text for _, text in peers), f"{'> ' * ('>' in text)}{ratios[-1]:.1f}×"]
        )
    rows.append(["geometric mean", "", "", "", f"≥ {np.exp(np.mean(np.log(ratios))):.1f}×"])
    return table(["problem", "`minimize`", "optax L-BFGS", "optimistix BFGS", "speed-up"], rows)
