"""Partial pooling: Italy's 21 regions in autumn 2020, and how often a spread's 90% interval holds the truth.

The simulated sets draw every parameter from its prior, for 21 groups over four weeks.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.stats
from study import Study

import jaxepi as je

SIMULATED = je.Model(
    je.catalogue.seir(),
    population=np.geomspace(1e5, 1e7, 21),
    parameters={"beta": je.Pooled(dist.LogNormal(-1.3, 0.2), dist.LogNormal(-2.0, 0.5)), "sigma": 1 / 3, "gamma": 0.2},
    initial={"infected": je.Formula("N / 2000")},
    observe={"cases": je.Incidence("E", "I", reporting=0.3, overdispersion=je.Pooled(dist.LogNormal(-3.0, 0.5)))},
)


def italy(study):
    cases = study.data("agency_formats/dpc-covid19-ita-regioni.csv", "Italy's Dipartimento della Protezione Civile")
    places = study.data("jhu/UID_ISO_FIPS_LookUp_Table.csv", "JHU CSSE")
    if not (cases and places):
        return
    columns = {"count_column": "nuovi_positivi", "group_column": "denominazione_regione"}
    counts = je.read_counts(cases, start="2020-09-01", end="2020-11-23", **columns)
    regions = pd.read_csv(places).query("Country_Region == 'Italy'").dropna(subset="Province_State")
    preset = je.read_model("seir", population=regions.set_index("Province_State")["Population"], data=counts)
    together = je.RandomWalk(je.Pooled(dist.LogNormal(np.log(0.24), 0.5)), common=dist.LogNormal(np.log(0.15), 0.6))
    for name, model in {"preset": preset, "common_walk": preset.replace(parameters={"beta": together})}.items():
        fit = je.fit(model, counts, seed=study.options.seed, progress=False)
        study.record(f"{name}_converged", fit.converged)
        study.record(f"{name}_first_attempt", "This was run" not in fit.description)
        study.record(f"{name}_r_hat", fit.verdict.r_hat)
        study.record(f"{name}_least_ess", fit.verdict.ess_bulk)
        for parameter in fit.summary.filter(regex="spread|scale|common", axis=0).index:
            study.record(f"{name}_{parameter}", fit.summary.loc[parameter, "mean"])
        noise = fit.posterior["cases_overdispersion"].median(["chain", "draw"])
        study.record(f"{name}_least_overdispersion", noise.min().values)
        study.record(f"{name}_most_overdispersion", noise.max().values)


def coverage(study, sets):
    simulation = je.simulate(SIMULATED, 28, draws=sets, seed=study.options.seed)
    names, hits, widths, converged = ["beta_spread", "cases_overdispersion_spread"], [], [], 0
    for index in range(sets):
        fit = je.fit(SIMULATED, simulation.to_counts(index), seed=index, progress=False)
        low, high = fit.summary.loc[names, ["q5", "q95"]].to_numpy().T
        truth = simulation.parameters[names].isel(draw=index).to_dataarray().values
        hits.append((low <= truth) & (truth <= high))
        widths.append(high / low)
        converged += fit.converged
    study.record("converged", converged)
    low, high = np.array(scipy.stats.binom.interval(0.95, sets, 0.9)) / sets
    study.say(f"With {sets} data sets, a true rate of 90% gives {low:.2f} to {high:.2f} nineteen times in twenty.")
    # The prior's own interval covers as often, so the width shows what was learnt.
    prior_widths = np.exp(2 * scipy.stats.norm.ppf(0.95) * np.array([0.5, 0.6]))
    for name, hit, width, prior in zip(names, np.mean(hits, 0), np.median(widths, 0), prior_widths, strict=True):
        study.record(f"coverage_{name}", hit)
        study.record(f"q95_over_q5_{name}", width)
        study.record(f"q95_over_q5_{name}_prior", prior)


if __name__ == "__main__":
    with Study(__doc__, sets=100, real=1) as study:
        if study.options.real:
            italy(study)
        if study.options.sets:
            coverage(study, study.options.sets)
