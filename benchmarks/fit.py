"""``fit`` beside the same models as a skilled user writes them for numpyro, and for nutpie if that is installed.

The peer has RK4 in ``lax.scan``, a centred walk and a negative binomial by ``gammaln``. For numpyro, BFGS finds the
mode, its inverse Hessian is the dense mass matrix, and the chains run in parallel. nutpie gets the same compiled
gradient, and adapts a low-rank mass matrix. All take 4 chains of 450 + 1,000 iterations in a new process with no cache,
timed from after the imports. jaxepi's time includes its predictive draws and diagnostics, and the peers' does not.
"""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import scipy.linalg
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median
from numpyro.infer.util import initialize_model
from timing import DATA, best_seconds, in_fresh_process, run, seconds

import jaxepi as je

CHAINS, WARMUP, DRAWS = 4, 450, 1000
JHU = DATA / "jhu" / "time_series_covid19_confirmed_global.csv.gz"


def italy_counts():
    return je.read_counts(JHU, where={"Country/Region": "Italy"}, cumulative=True, start="2020-09-01", end="2021-01-04")


def italy_model(counts):
    """The seir preset with the plain walk and the plain noise that the peer has."""
    preset = je.read_model("seir", population=60e6, data=counts, overrides={"outliers": 0})
    return preset.replace(parameters={"beta": je.RandomWalk(preset.parameters["beta"].initial)})


def solve(field, initial, daily, steps=1):
    """The state at the end of each day."""

    def one_day(state, today):
        for _ in range(steps):
            a = field(state, today)
            b = field(state + a / 2 / steps, today)
            c = field(state + b / 2 / steps, today)
            state += (a + 2 * b + 2 * c + field(state + c / steps, today)) / 6 / steps
        return state, state

    return jax.lax.scan(one_day, initial, daily)[1]


def observe(mean, overdispersion, counts):
    size, mean = 1 / overdispersion, jnp.maximum(mean, 1e-9)
    ways = gammaln(counts + size) - gammaln(size)
    numpyro.factor("counts", jnp.sum(ways - size * jnp.log1p(mean / size) - counts * jnp.log1p(size / mean)))


def plain_demo_model(counts):
    beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))

    def field(state, _):
        new = beta * state[0] * state[1] / 763
        return jnp.array([-new, new - gamma * state[1], gamma * state[1]])

    infected = solve(field, jnp.array([762.0, 1, 0]), counts, steps=4)[:, 1]
    observe(infected, numpyro.sample("overdispersion", dist.Exponential(5.0)), counts)


def plain_italy_model(counts):
    first = numpyro.sample("beta_initial", dist.LogNormal(np.log(0.24), 0.5))
    scale = numpyro.sample("beta_scale", dist.LogNormal(np.log(0.15), 0.6))
    steps = numpyro.sample("beta_steps", dist.Normal(0, scale).expand([len(counts) // 7 - 1]))
    beta = first * jnp.exp(jnp.cumsum(jnp.append(0.0, steps)))
    exposed = numpyro.sample("initial_factor", dist.LogNormal(0, 1.5)) * counts[:7].mean() * 3 / 0.3
    growth = (jnp.sqrt((1 / 3 - 0.2) ** 2 + 4 * first / 3) - 1 / 3 - 0.2) / 2
    infectious = exposed / 3 / (0.2 + growth)

    def field(state, today):
        new = today * state[0] * state[2] / 60e6
        return jnp.array([-new, new - state[1] / 3, state[1] / 3 - 0.2 * state[2], state[1] / 3])

    initial = jnp.array([60e6 - exposed - infectious, exposed, infectious, 0])
    onsets = jnp.diff(solve(field, initial, jnp.repeat(beta, 7))[:, 3], prepend=0)
    contrasts = numpyro.sample("cases_weekday_contrasts", dist.Normal(0, 0.5).expand([6]))
    weekday = 7 * jax.nn.softmax(contrasts @ scipy.linalg.helmert(7))[(1 + np.arange(len(counts))) % 7]
    observe(0.3 * onsets * weekday, numpyro.sample("cases_overdispersion", dist.LogNormal(np.log(0.05), 1.5)), counts)


def ours(name):
    counts = je.boarding_school()[1] if name == "demo" else italy_counts()
    model = je.boarding_school()[0] if name == "demo" else italy_model(counts)
    fit = je.fit
    cold, result = seconds(lambda: fit(model, counts))
    return {"cold": cold, "ess": result.verdict.ess_bulk, "warm": seconds(lambda: fit(model, counts, seed=1))[0]}


def peer(name, sampler):
    numpyro.enable_x64()
    jax.config.update("jax_num_cpu_devices", CHAINS)
    counts = (je.boarding_school()[1] if name == "demo" else italy_counts()).values[:, 0]
    sample = by_numpyro if sampler == "numpyro" else by_nutpie

    def from_the_start():
        model = plain_demo_model if name == "demo" else plain_italy_model
        info = initialize_model(jax.random.key(0), model, model_args=(counts,), init_strategy=init_to_median)
        start, unravel = ravel_pytree(info.param_info.z)
        return np.asarray(sample(lambda position: info.potential_fn(unravel(position)), np.asarray(start)))

    cold, draws = seconds(from_the_start)
    return {"cold": cold, "ess": float(effective_sample_size(draws).min())}


def by_numpyro(potential, start):
    found = scipy.optimize.minimize(jax.jit(jax.value_and_grad(potential)), start, jac=True, method="BFGS")
    inverse = (found.hess_inv + found.hess_inv.T) / 2
    kernel = NUTS(potential_fn=potential, dense_mass=True, inverse_mass_matrix=inverse, adapt_mass_matrix=False)
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=np.random.default_rng(0).multivariate_normal(found.x, inverse, CHAINS))
    return mcmc.get_samples(group_by_chain=True)


def by_nutpie(potential, start):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    both = jax.jit(jax.value_and_grad(lambda position: -potential(position)))

    def log_density(position):
        value, slope = both(position)
        return float(value), np.array(slope)

    model = from_pyfunc(
        len(start),
        lambda: log_density,
        lambda *_: lambda position: {"x": position.copy()},
        [np.dtype(float)],
        [start.shape],
        ["x"],
        make_initial_point_fn=lambda seed: start + np.random.default_rng(seed).normal(0, 0.05, len(start)),
    )
    options = {"draws": DRAWS, "tune": WARMUP, "chains": CHAINS, "seed": 0, "progress_bar": False}
    return nutpie.sample(model, low_rank_modified_mass_matrix=True, **options).posterior["x"].values


def compare(name):
    fast = in_fresh_process(ours, name)
    print(f"{name}: {fast['cold']:.1f} s, then {fast['warm']:.1f} s, ESS {fast['ess']:.0f}, {fast['gigabytes']:.1f} GB")
    for sampler in filter(importlib.util.find_spec, ("numpyro", "nutpie")):
        other = in_fresh_process(peer, name, sampler)
        print(f"  {sampler}: {other['cold']:.1f} s, ESS {other['ess']:.0f}: {other['cold'] / fast['cold']:.2f}x")


def demo():
    compare("demo")


def italy():
    compare("italy") if JHU.exists() else print(f"Italy skipped: there is no {JHU}.")


def gradient_seconds(days, groups):
    model = je.Model(
        je.catalogue.seir(),
        population=[1e7] * groups,
        mixing=np.full((groups, groups), 1 / groups),
        parameters={"beta": je.RandomWalk(dist.LogNormal(-1.5, 0.5)), "sigma": 1 / 3, "gamma": 1 / 5},
        observe={"cases": je.Incidence("E", "I", weekday=True)},
    )
    rows = pd.MultiIndex.from_product([range(days), range(1, groups + 1)], names=["day", "group"])
    with jax.enable_x64():
        density = model.log_density(je.read_counts(pd.Series(100, rows), group_column="group"), steps_per_day=1)
        start = np.r_[-1.6, np.zeros(density.size - 1)]
        # Fifty in one call, as in a sampler, so that Python's overhead does not hide the growth.
        fifty = jax.jit(lambda density, x: jax.lax.fori_loop(0, 50, lambda _, x: x + 1e-30 * jax.grad(density)(x), x))
        return best_seconds(fifty, density, start) / 50


def scaling():
    times = {size: gradient_seconds(*size) for size in ((126, 1), (1260, 1), (126, 10), (126, 100))}
    print(
        "One gradient: "
        + ", ".join(f"{days} days x {groups}: {1e6 * time:.0f} us" for (days, groups), time in times.items())
    )
    print(f"Ten times the days: {times[1260, 1] / times[126, 1]:.1f}x (the arithmetic: 10x)")
    for few, many in ((1, 10), (10, 100)):
        # A stage costs about 12 operations a group, and 2 for each entry of the mixing matrix.
        arithmetic = (12 * many + 2 * many**2) / (12 * few + 2 * few**2)
        print(f"{few} to {many} groups: {times[126, many] / times[126, few]:.1f}x (the arithmetic: {arithmetic:.0f}x)")


if __name__ == "__main__":
    run(globals(), demo, italy, scaling)
