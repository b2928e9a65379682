"""What a serosurvey and wastewater add to cases, on simulated epidemics.

The fits know the generation time, the shedding delay, the test's accuracy and how late the cases are. They do not know
R(t), the reported fraction, or the wastewater's scale and noise.
"""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from study import Study

import jaxepi as je

DAYS, POPULATION = 70, 1e6
LATE = dist.Gamma(6.0, 0.75)
SHEDDING = dist.Gamma(2.0, 0.5)


def model_with(beta, initial, **streams):
    parameters = {"beta": beta, "sigma": 1 / 3, "gamma": 1 / 5}
    return je.Model(
        je.catalogue.seir(), population=POPULATION, parameters=parameters, initial=initial, observe=streams, start=0
    )


def outbreak(seed, reporting):
    """Counts of every stream, and R on the last day. Wastewater is sampled on two days in seven."""
    truth = model_with(
        je.RandomWalk(0.29, scale=0.12),
        {"infected": 500},
        cases=je.Incidence("E", "I", reporting=reporting, overdispersion=0.02),
        late=je.Incidence("E", "I", reporting=reporting, overdispersion=0.02, completeness=LATE),
        antibodies=je.Survey("R", tested=3000, sensitivity=0.9, specificity=0.995),
        wastewater=je.Measurement("S", "E", delay=SHEDDING, scale=4e8, overdispersion=0.05),
    )
    run = je.simulate(truth, DAYS, seed=seed)
    tables = {name: counts.to_frame().rename(columns={"date": "day"}) for name, counts in run.to_counts().items()}
    tables["antibodies"] = tables["antibodies"].iloc[[-8]]
    tables["wastewater"] = tables["wastewater"].iloc[::-1].iloc[lambda rows: np.isin(np.arange(len(rows)) % 7, (0, 3))]
    return {name: je.read_counts(table) for name, table in tables.items()}, float(run.reproduction_number()[-1])


def fitted(counts, seed, **streams):
    model = model_with(je.RandomWalk(dist.LogNormal(np.log(0.24), 0.5)), {}, **streams)
    return je.fit(model, {name: counts[name] for name in streams}, seed=seed, draws=500, progress=False)


def judged(draws, truth, converged):
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return {
        "width_90": high - low,
        "error": abs(median - truth),
        "coverage_90": low <= truth <= high,
        "converged": converged,
    }


def main():
    with Study(__doc__, epidemics=10) as study:
        unknown, late = je.Incidence("E", "I", reporting=dist.Beta(2.0, 3.0)), je.Incidence("E", "I", completeness=LATE)
        survey = je.Survey("R", tested=3000, sensitivity=0.9, specificity=0.995)
        wastewater = je.Measurement("S", "E", delay=SHEDDING)
        rows = {}
        for seed in study.options.seed * 1000 + np.arange(study.options.epidemics):
            reporting = float(np.random.default_rng(seed).uniform(0.15, 0.6))
            counts, r = outbreak(int(seed), reporting)
            for name, more in {"reporting_from_cases": {}, "reporting_with_survey": {"antibodies": survey}}.items():
                fit = fitted(counts, int(seed), cases=unknown, **more)
                rows[name, seed] = judged(fit.posterior["cases_reporting"], reporting, fit.converged)
            for name, more in {"r_from_late_cases": {}, "r_with_wastewater": {"wastewater": wastewater}}.items():
                fit = fitted(counts, int(seed), late=replace(late, reporting=0.3), **more)
                rows[name, seed] = judged(fit.reproduction_number()[:, -1], r, fit.converged)
        for (name, figure), value in pd.DataFrame(rows).T.astype(float).groupby(level=0).mean().stack().items():
            study.record(f"{name}_{figure}", value)


if __name__ == "__main__":
    main()
