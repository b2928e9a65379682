"""Closing schools and vaccinating in the United Kingdom, on the contacts of Mistry et al. (2021).

The reference figures are from an independent solution by SciPy.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.optimize
from study import Study

import jaxepi as je

WEIGHTS = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}
BANDS = {"0-4": [0], "5-19": range(1, 4), "20-64": range(4, 13), "65+": range(13, 18)}
DAYS, DOSES = 300, 1e5
# Anyone who has had no dose may get one. Only the susceptible gain by it, but the rest must not get a second.
DISEASE = je.Disease(
    je.Infection("S", "E", by=["I", "I_dosed"], rate="beta"),
    *(je.Transition(f"E{tag}", f"I{tag}", 1 / 2) for tag in ("", "_dosed")),
    *(je.Transition(f"I{tag}", f"R{tag}", 1 / 3) for tag in ("", "_dosed")),
    *(je.Transfer(name, f"{name}_dosed", "doses") for name in "SEIR"),
)


def united_kingdom(folder):
    """The model with R0 at 1.8, and with a campaign on days 10 to 69 that gives each band its ``share`` of doses."""
    sizes = np.loadtxt(folder / "age.csv", delimiter=",")[:, 1]
    layers, population = je.merge_bands({name: folder / f"{name}.csv" for name in WEIGHTS}, sizes, BANDS)
    radius = np.linalg.eigvals(sum(WEIGHTS[name] * layer for name, layer in layers.items())).real.max()
    parameters = WEIGHTS | {"beta": je.Formula("r0 / 3 / radius"), "r0": 1.8, "radius": radius, "share": [0, 0, 0, 0]}
    parameters |= {"doses": je.Formula("share * supply"), "supply": je.Steps(0, {10: DOSES, 70: 0})}
    return je.Model(DISEASE, population=population, mixing=layers, parameters=parameters, initial={"I": 100})


def interventions(study, model):
    def infections(model, scenario=()):
        return float(je.simulate(model, DAYS, scenario=scenario).flows.sel(flow="S -> E").sum())

    study.record("infections", unchanged := infections(model), 40_742_989)
    study.record("averted_by_closure", unchanged - infections(model, je.Scale("school", 0, 30, end=71)), 133_513)
    vaccinating = model.replace(parameters={"share": [0, 0, 0, 1]})
    study.record("averted_by_vaccination", unchanged - infections(vaccinating), 3_378_116)


def best_split(study, model):
    """R0 and the weight of schools are learnt from three weeks of simulated cases, and then the split is chosen."""
    model = model.replace(observe={"cases": je.Incidence("E", "I", reporting=0.3, overdispersion=0.1)})
    counts = je.simulate(model, 21, seed=study.options.seed).to_counts()
    priors = {"r0": dist.LogNormal(0.7, 0.3), "school": dist.LogNormal(2.3, 0.5)}
    fit = je.fit(model.replace(parameters=priors), counts, seed=study.options.seed, progress=False)
    draws, arrays = {name: fit.posterior[name].values.ravel()[::40] for name in priors}, fit.model.arrays(days=DAYS)

    @jax.jit
    def infections(share):
        def one(draw):
            return je.kernels.solve_on_grid(arrays.at(share=share, **draw).epidemic, 2).flows[:, 0].sum()

        return jnp.mean(jax.vmap(one)(draws)) / 1e6

    whole = scipy.optimize.LinearConstraint(np.ones(4), 1, 1)
    climb = jax.jit(jax.value_and_grad(infections))
    best = scipy.optimize.minimize(climb, np.full(4, 0.25), jac=True, bounds=[(0, 1)] * 4, constraints=whole)
    grid = np.array([point for point in itertools.product(range(11), repeat=4) if sum(point) == 10]) / 10
    on_grid, unchanged = np.array([infections(share) for share in grid]), infections(np.zeros(4))
    for band, share, gridded in zip(BANDS, best.x, grid[on_grid.argmin()], strict=True):
        study.record(f"best_share_{band}", round(share, 4) + 0.0)
        study.record(f"grid_share_{band}", gridded)
    rivals = {"best_split": best.fun, "grid": on_grid.min(), "oldest": infections(np.eye(4)[3])}
    for name, left in (rivals | {"size": infections(model.population / model.population.sum())}).items():
        study.record(f"averted_by_{name}", 1e6 * (unchanged - left))
    study.record("gradients_taken", best.nfev)
    study.record("grid_points", len(grid))


if __name__ == "__main__":
    with Study(__doc__) as study, jax.enable_x64():
        if folder := study.data("uk_contacts", "Mistry et al., as mobs-lab/mixing-patterns"):
            interventions(study, model := united_kingdom(folder))
            best_split(study, model)
