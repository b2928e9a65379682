"""Althaus (2014): Ebola's reproduction number in three countries, with transmission that decays after an unknown start.

The paper takes running totals for independent Poisson counts, so each case is counted many times and its intervals are
far too narrow. Beside it stands the same model on new counts with overdispersion.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import plots
from study import Study

import jaxepi as je

DISEASE = je.Disease(
    je.Infection("S", "E", by="I", rate="beta"),
    je.Transition("E", "I", 1 / 5.3),
    je.Transition("I", {"D": "fatality", "R": "rest"}, "gamma"),
    dead="D",
)
PARAMETERS = {
    "beta": je.Formula("r0 * gamma * exp(-decay * max(t - introduction, 0))"),
    "gamma": 1 / 5.61,
    "r0": dist.LogNormal(0.7, 0.7),
    "decay": dist.HalfNormal(0.02),
    "fatality": dist.Beta(1.0, 1.0),
}
TOTALS = {"cases": je.Prevalence(["I", "R", "D"], noise="poisson"), "deaths": je.Prevalence("D", noise="poisson")}
NEW = {"cases": je.Incidence("E", "I"), "deaths": je.Incidence("I", "D")}
# The paper's R0; then the decay, fatality and start from an independent fit by maximum likelihood.
PUBLISHED = {
    "Guinea": (1.51, 0.0023, 0.73, "2013-12-02"),
    "SierraLeone": (2.53, 0.0096, 0.48, "2014-04-23"),
    "Liberia": (1.59, 0, 0.71, "2014-04-14"),
}
START = pd.Timestamp("2013-11-30")


def analyse(study, path, country, axis):
    name, columns = country.lower().replace("leone", "_leone"), {"cases": "Cases", "deaths": "Death"}
    totals = {key: je.read_counts(path, count_column=f"{country}_{column}") for key, column in columns.items()}
    # Guinea's first case is known, and like a count it stands at the end of its date. The others' are inferred.
    latest = (totals["cases"].dates[0] - START).days
    introduction = 3 if country == "Guinea" else dist.Uniform(0.0, latest)
    parts = {"parameters": PARAMETERS, "initial": {"I": 1}, "start": START, "introduction": introduction}
    model = je.Model(DISEASE, population=1e6, observe=TOTALS, **parts)
    paper = je.fit(model, totals, seed=study.options.seed, progress=False)
    # The first total is the count of all the time before it.
    none_yet = pd.DataFrame({"date": [START + pd.Timedelta(days=1)], "count": [0]})
    new = {key: je.read_counts(pd.concat([none_yet, x.to_frame()]), cumulative=True) for key, x in totals.items()}
    honest = je.fit(model.replace(observe=NEW), new, seed=study.options.seed, progress=False)

    median = paper.posterior.median()
    for parameter, published in zip(("r0", "decay", "fatality"), PUBLISHED[country], strict=False):
        study.record(f"{parameter}_{name}", median[parameter].values, published)
    start = START + pd.Timedelta(days=round(float(median.get("introduction", 3))) - 1)
    study.record(f"start_{name}", str(start.date()), PUBLISHED[country][3])
    for label, fit, colour in (("totals", paper, plots.GREY), ("new_counts", honest, plots.BLUE)):
        for level in (0.025, 0.5, 0.975):
            study.record(f"r0_{name}_{label}_q{100 * level:g}", np.quantile(fit.posterior["r0"], level))
        study.record(f"converged_{name}_{label}", fit.converged)
        course = fit.reproduction_number().sel(date=slice(start, None))
        plots.band(axis, course["date"], course, colour, label.replace("_", " "))
    axis.set(title=country.replace("Leone", " Leone"), ylabel="R(t)", ylim=(0, 4))
    plots.time_axis(axis)


if __name__ == "__main__":
    with Study(__doc__) as study:
        if path := study.data("ebola/west_africa_2014.csv", "Althaus, from WHO's reports, as calthaus/Ebola"):
            figure, axes = plots.panels(3, height=2.2)
            for country, axis in zip(PUBLISHED, axes, strict=True):
                analyse(study, path, country, axis)
            plots.legend_above(figure)
            study.save(figure, "reproduction_number")
