"""``fit`` beside the same models written plainly in numpyro, with an adaptive diffrax solve.

Both take 4 chains of 450 + 1,000 iterations. A cold start is a new process with no compilation cache, timed from
after the imports. jaxepi's time includes its predictive draws and diagnostics; the plain time is sampling alone.

Italy's plain run would take far too long, so it is cut short and extrapolated, in its favour: it starts at the
posterior's centre with the posterior's variances as its mass matrix, and its walk is centred, the quicker form here.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import scipy.linalg
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from timing import DATA, best_seconds, in_fresh_process, run, seconds

import jaxepi as je

CHAINS, WARMUP, DRAWS = 4, 450, 1000
SHORT_WARMUP, SHORT_DRAWS = 50, 150
JHU = DATA / "jhu" / "time_series_covid19_confirmed_global.csv.gz"


def italy_counts():
    return je.read_counts(JHU, where={"Country/Region": "Italy"}, cumulative=True, start="2020-09-01", end="2021-01-04")


def italy_model(counts):
    """The seir preset with the plain walk and the plain noise that the peer has."""
    preset = je.read_model("seir", population=60e6, data=counts, overrides={"outliers": 0})
    return preset.replace(parameters={"beta": je.RandomWalk(preset.parameters["beta"].initial)})


def solve(field, initial, days, jumps=None):
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-6, jump_ts=jumps)
    saved = diffrax.SaveAt(ts=jnp.arange(days + 1.0))
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, days, None, initial, saveat=saved, stepsize_controller=controller, throw=False
    ).ys


def observe(mean, overdispersion, counts):
    numpyro.sample(
        "counts", dist.NegativeBinomial2(jnp.maximum(mean, 1e-9), 1 / overdispersion, validate_args=False), obs=counts
    )


def plain_demo_model(counts):
    beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))

    def field(time, state, _):
        new = beta * state[0] * state[1] / 763
        return jnp.array([-new, new - gamma * state[1], gamma * state[1]])

    infected = solve(field, jnp.array([762.0, 1, 0]), len(counts))[1:, 1]
    observe(infected, numpyro.sample("overdispersion", dist.Exponential(5.0)), counts)


def plain_italy_model(counts):
    first = numpyro.sample("beta_initial", dist.LogNormal(np.log(0.24), 0.5))
    scale = numpyro.sample("beta_scale", dist.LogNormal(np.log(0.15), 0.6))
    steps = numpyro.sample("beta_steps", dist.Normal(0, scale).expand([len(counts) // 7 - 1]))
    beta = first * jnp.exp(jnp.cumsum(jnp.append(0.0, steps)))
    exposed = numpyro.sample("initial_factor", dist.LogNormal(0, 1.5)) * counts[:7].mean() * 3 / 0.3
    growth = (jnp.sqrt((1 / 3 - 0.2) ** 2 + 4 * first / 3) - 1 / 3 - 0.2) / 2
    infectious = exposed / 3 / (0.2 + growth)

    def field(time, state, _):
        new = beta[jnp.floor(time / 7).astype(int)] * state[0] * state[2] / 60e6
        return jnp.array([-new, new - state[1] / 3, state[1] / 3 - 0.2 * state[2], state[1] / 3])

    initial = jnp.array([60e6 - exposed - infectious, exposed, infectious, 0])
    onsets = jnp.diff(solve(field, initial, len(counts), jnp.arange(7.0, len(counts), 7))[:, 3])
    contrasts = numpyro.sample("cases_weekday_contrasts", dist.Normal(0, 0.5).expand([6]))
    weekday = 7 * jax.nn.softmax(contrasts @ scipy.linalg.helmert(7))[(1 + np.arange(len(counts))) % 7]
    observe(0.3 * onsets * weekday, numpyro.sample("cases_overdispersion", dist.LogNormal(np.log(0.05), 1.5)), counts)


def plain_unknowns(fit, counts):
    """Our draws as the sites of the plain model of Italy, in order of name."""
    draws = {name: np.concatenate(values.values) for name, values in fit.posterior.items()}
    exposed = fit.states().sel(compartment="E").values[:, 0]
    return {
        "beta_initial": draws["beta"][:, 0],
        "beta_scale": draws["beta_scale"],
        "beta_steps": np.diff(np.log(draws["beta"])),
        "cases_overdispersion": draws["cases_overdispersion"],
        "cases_weekday_contrasts": np.log(draws["cases_weekday"]) @ scipy.linalg.helmert(7).T,
        "initial_factor": exposed / (counts.values[:7].mean() * 3 / 0.3),
    }


def ours(name):
    counts = je.boarding_school()[1] if name == "demo" else italy_counts()
    model = je.boarding_school()[0] if name == "demo" else italy_model(counts)
    fit = je.fit
    cold, _ = seconds(lambda: fit(model, counts))
    warm, result = seconds(lambda: fit(model, counts, seed=1))
    unknowns = plain_unknowns(result, counts) if name == "italy" else {}
    unbounded = [draws if key.endswith(("steps", "contrasts")) else np.log(draws) for key, draws in unknowns.items()]
    return {
        "cold": cold,
        "ess_per_second": result.verdict.ess_bulk / warm,
        "centre": {key: np.median(draws, axis=0).tolist() for key, draws in unknowns.items()},
        "variances": [variance for draws in unbounded for variance in np.ravel(draws.var(axis=0)).tolist()],
    }


def plain_demo():
    jax.config.update("jax_enable_x64", True)
    counts = je.boarding_school()[1].values[:, 0]
    mcmc = MCMC(
        NUTS(plain_demo_model), num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, chain_method="sequential"
    )
    return {"cold": seconds(lambda: (mcmc.run(jax.random.key(0), counts), mcmc.get_samples()))[0]}


def plain_italy(centre, variances):
    jax.config.update("jax_enable_x64", True)
    counts = italy_counts().values[:, 0]
    start = init_to_value(values={key: np.array(value) for key, value in centre.items()})
    kernel = NUTS(
        plain_italy_model,
        step_size=0.05,
        inverse_mass_matrix=jnp.array(variances),
        adapt_mass_matrix=False,
        init_strategy=start,
    )
    step = jax.jit(lambda state: kernel.sample(state, (counts,), {}))
    compiling, state = seconds(lambda: step(kernel.init(jax.random.key(0), SHORT_WARMUP, model_args=(counts,))))
    times, draws = [], []
    for _ in range(SHORT_WARMUP + SHORT_DRAWS):
        elapsed, state = seconds(step, state)
        times.append(elapsed)
        draws.append(np.hstack(jax.tree.leaves(state.z)))
    sampling = np.mean(times[SHORT_WARMUP:]) * CHAINS * (WARMUP + DRAWS)
    # The least of many noisy estimates would be unfairly low, so the plain run is credited with their median.
    ess = np.median([effective_sample_size(column[None]) for column in np.transpose(draws[SHORT_WARMUP:])])
    return {"cold": compiling + sampling, "ess_per_second": ess / SHORT_DRAWS * CHAINS * DRAWS / sampling}


def compare(label, fast, plain):
    print(f"{label}, cold: {fast['cold']:.1f} s, plain {plain['cold']:.1f} s: {plain['cold'] / fast['cold']:.1f}x")


def demo():
    runs = sorted((in_fresh_process(ours, "demo") for _ in range(3)), key=lambda figures: figures["cold"])
    print("Demo, three cold starts: " + ", ".join(f"{figures['cold']:.1f} s" for figures in runs))
    compare("Demo, the middle one", runs[1], in_fresh_process(plain_demo))


def italy():
    if not JHU.exists():
        print(f"Italy skipped: there is no {JHU}.")
        return
    fast = in_fresh_process(ours, "italy")
    plain = in_fresh_process(plain_italy, fast["centre"], fast["variances"])
    compare("Italy (plain extrapolated)", fast, plain)
    rates = fast["ess_per_second"], plain["ess_per_second"]
    print(
        f"Italy, compiled: {rates[0]:.0f} effective samples a second, plain {rates[1]:.1f}: {rates[0] / rates[1]:.0f}x"
    )
    print(f"Italy, peak memory: {fast['gigabytes']:.2f} GB")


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
