"""Draw parameters from the prior, simulate counts, fit them, and see how often 90% intervals hold the truth.

The model is SEIR with a weekly random walk, weekday effects and negative binomial noise. Data come from the
adaptive solver and NumPy's samplers, so they share neither the grid nor the likelihood's code with the fit.
"""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import scipy.stats
from study import Study

import jaxepi as je

FITTED_DAYS, HORIZON = 70, 14

MODEL = je.Model(
    je.catalogue.seir(),
    population=1e6,
    parameters={"beta": je.RandomWalk(dist.LogNormal(-1.3, 0.3)), "sigma": 1 / 3, "gamma": 1 / 5},
    initial={"infected": dist.LogNormal(6, 1)},
    observe={"cases": je.Incidence("E", "I", reporting=0.3, weekday=True)},
)


def covered(draws, truth):
    low, high = np.quantile(draws, [0.05, 0.95])
    return bool(low <= truth <= high)


def one_data_set(simulation, index, random):
    truth, counts = simulation.parameters.isel(draw=index), simulation.to_counts(index)["cases"]
    past = replace(counts, **{name: getattr(counts, name)[:FITTED_DAYS] for name in ("last_days", "values", "spans")})
    fit = je.fit(MODEL, past, seed=index, progress=False)
    quantities = {
        "R0": ("R0", {}),
        "beta_middle": ("beta", {"beta_from": 5}),
        "beta_last": ("beta", {"beta_from": 9}),
        "beta_scale": ("beta_scale", {}),
        "initial_infected": ("initial_infected", {}),
        "overdispersion": ("cases_overdispersion", {}),
        "monday": ("cases_weekday", {"weekday": 0}),
    }
    hits = {key: covered(fit.posterior[name].isel(at), truth[name].isel(at)) for key, (name, at) in quantities.items()}
    # Counts tie, which would inflate coverage; jitter breaks the ties at random.
    future = fit.forecast(HORIZON).counts["cases"].values[:, -1]
    hits["forecast"] = covered(future + random.random(len(future)), counts.values[-1, 0] + random.random())
    return hits, fit.converged


def main():
    with Study(__doc__, sets=100) as study:
        sets, random = study.options.sets, np.random.default_rng(study.options.seed)
        simulation = je.simulate(MODEL, FITTED_DAYS + HORIZON, start="2024-01-01", draws=sets, seed=study.options.seed)
        hits, converged = zip(*(one_data_set(simulation, index, random) for index in range(sets)), strict=True)
        study.record("converged", sum(converged))
        low, high = np.array(scipy.stats.binom.interval(0.95, sets, 0.9)) / sets
        study.say(f"With {sets} data sets, a true rate of 90% gives {low:.2f} to {high:.2f} nineteen times in twenty.")
        for key in hits[0]:
            study.record(f"coverage_{key}", np.mean([hit[key] for hit in hits]))
        study.record("coverage", np.mean([list(hit.values()) for hit in hits]))


if __name__ == "__main__":
    main()
