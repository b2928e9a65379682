"""He, Ionides and King (2010): the likelihood of measles in London and Hastings, at the published estimates."""

import jax
import numpy as np
import pandas as pd
import scipy.special
from study import Study

import jaxepi as je

YEAR = 365.25
DISEASE = je.Disease(
    je.Infection("S", "E", rate="force", channel="outside", noise="noise"),
    je.Transition("E", "I", "sigma"),
    je.Transition("I", "R", "gamma"),
    je.Birth("S", people="entries"),
    je.Death("mu", ["S", "E", "I"]),  # The immune play no further part.
    recovered="R",
)
FORMULAS = {
    "force": "R0 * season * (1 - exp(-gamma - mu)) * (I + iota) ** alpha / people",
    "season": "where(in_term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)",
    "entries": "births * ((1 - cohort) / 365.25 + cohort * school_entry)",
}
NOISE = je.ReportingNoise(
    "Normal", loc="expected", scale="sqrt(expected * (1 - rho + psi**2 * expected))", rounded=True
)
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


def measles(folder, town):
    """A town's model, its weekly counts, and the published estimates."""
    counts = je.read_counts(folder / "cases.csv.gz", where={"town": town}, start="1950-01-02", end="1963-12-31")
    demography = pd.read_csv(folder / "demography.csv").query("town == @town")
    estimates = pd.read_csv(folder / "estimates.csv", index_col="town").loc[town]
    dates = pd.date_range(end=counts.dates[-1], periods=7 * len(counts.dates))
    # The paper's week ends as its date begins, so each of our days starts a day earlier on its clock.
    years = 1950 + ((dates - pd.Timestamp("1950-01-01")).days.to_numpy() - 1) / YEAR
    day = years % 1 * YEAR
    covariates = {
        "people": np.interp(years, demography["year"], demography["pop"]),
        "births": np.interp(years - 4, demography["year"] + 0.5, demography["births"]),
        "in_term": sum((day >= first) & (day <= last) for first, last in TERMS),
        "school_entry": 1.0 * (np.abs(day - 251 * YEAR / 365) < 0.5),
    }
    parameters = {
        **estimates[["R0", "amplitude", "alpha", "iota", "cohort", "rho", "psi"]],
        **estimates[["sigma", "gamma", "mu"]] / YEAR,
        "noise": estimates["sigmaSE"] * np.sqrt(YEAR),
        **{name: je.Formula(text) for name, text in FORMULAS.items()},
        **{name: je.Covariate(pd.Series(values, dates)) for name, values in covariates.items()},
    }
    shares = estimates[["S_0", "E_0", "I_0", "R_0"]]
    people = (covariates["people"][0] * shares / shares.sum()).round()
    model = je.Model(
        DISEASE,
        population=people.sum(),
        initial={name: people[f"{name}_0"] for name in "EIR"},
        parameters=parameters,
        observe={"cases": je.Incidence("I", "R", reporting=je.Formula("rho"), noise=NOISE)},
        stepping=je.Stepping(1),
    )
    return model, counts, estimates


def log_likelihood(key, arrays, particles):
    return je.kernels.particle_filter(key, arrays, arrays.at(), particles).log_likelihood


if __name__ == "__main__":
    with Study(__doc__, particles=4000, runs=5) as study, jax.enable_x64():
        folder = study.data("measles", "He, Ionides and King, and is in the R package spatPomp")
        run, options = jax.jit(log_likelihood, static_argnums=2), study.options
        for town in ("London", "Hastings") if folder else ():
            model, counts, estimates = measles(folder, town)
            arrays, keys = model.arrays(counts), jax.random.split(jax.random.key(options.seed), options.runs)
            values = np.array([run(key, arrays, options.particles) for key in keys])
            mean = scipy.special.logsumexp(values) - np.log(options.runs)
            study.record(f"log_likelihood_{town.lower()}", mean, estimates["loglik"])
            study.record(f"sd_between_runs_{town.lower()}", values.std(ddof=1))
