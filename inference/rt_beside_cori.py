"""R(t) from the seir preset beside Cori's, on EpiEstim's outbreaks and on simulated renewal epidemics.

Both are told the serial interval: the preset its mean and sd, and Cori's its whole distribution. The preset's R is of
the day of infection, so it is moved on by the latent period to meet Cori's, which is of the week of onset.
"""

import numpy as np
import pandas as pd
import plots
import scipy.stats
from cori import weekly_r
from study import Study

import jaxepi as je

OUTBREAKS = {"Flu1918": (2.6, 1.5), "SARS2003": (8.4, 3.8), "Flu2009": (2.6, 1.5)}
EPIESTIM = "the R package EpiEstim"
DAYS, BEFORE = 70, 20


def by_onset(incidence, generation_time, seed, draws=1000):
    """Draws of R for the onsets of each day, and whether the fit converged."""
    counts = je.read_counts(pd.DataFrame({"day": np.arange(len(incidence)), "cases": incidence}))
    settings = {"generation_time": generation_time, "overrides": {"reporting": 1, "completeness": 1}}
    model = je.read_model("seir", population=1e9, data=counts, **settings)
    fit = je.fit(model, counts, seed=seed, draws=draws, progress=False)
    infected_on = (np.arange(len(incidence)) - round(1 / model.parameters["sigma"])).clip(0)
    return fit.reproduction_number().values[:, infected_on], fit.converged


def weekly(draws):
    """Means over the windows of ``weekly_r``."""
    return np.lib.stride_tricks.sliding_window_view(draws[..., 1:], 7, axis=-1).mean(axis=-1)


def real_outbreaks(study):
    figure, axes = plots.panels(len(OUTBREAKS), height=2.6)
    for axis, (name, generation_time) in zip(axes, OUTBREAKS.items(), strict=True):
        paths = [study.data(f"epiestim/{name}_{part}.csv", EPIESTIM) for part in ("incidence", "si_distr")]
        if None in paths:
            return
        incidence, serial_interval = (pd.read_csv(path).iloc[:, 1].to_numpy() for path in paths)
        cori = weekly_r(incidence, serial_interval)
        if name == "Flu2009":
            saved = pd.read_csv(study.data("epiestim/Flu2009_estimate_R_reference.csv", EPIESTIM))
            gaps = np.abs([cori.mean() - saved["Mean(R)"], cori.std() - saved["Std(R)"]])
            study.record("cori_largest_gap_from_reference", gaps.max())
        draws, converged = by_onset(incidence, generation_time, study.options.seed)
        ours, firm = weekly(draws), cori.std() / cori.mean() < 0.3
        (low, high), (least, most) = np.quantile(ours, [0.05, 0.95], axis=0), cori.interval(0.9)
        study.record(f"{name}_converged", converged)
        study.record(f"{name}_median_gap", np.median(np.abs(np.median(ours, axis=0) - cori.median())[firm]))
        study.record(f"{name}_median_gap_of_r_1", np.median(np.abs(1 - cori.median())[firm]))
        study.record(f"{name}_intervals_overlap", np.mean(((low <= most) & (least <= high))[firm]))
        days = np.arange(7, len(incidence))
        plots.band(axis, days, ours, plots.BLUE, "seir preset")
        axis.errorbar(
            days[firm],
            cori.median()[firm],
            np.abs([least, most] - cori.median())[:, firm],
            fmt=".",
            color=plots.ORANGE,
            label="Cori, where its CV is under 0.3",
        )
        axis.set(title=name, xlabel="last day of the week", ylabel="R", ylim=(0, 1.3 * most[firm].max()))
    plots.legend_above(figure)
    study.save(figure, "epiestim")


def renewal_epidemic(random, serial_interval):
    """Poisson cases whose R drifts smoothly, steps down, or stays. None of them is the preset's weekly walk."""
    days = np.arange(DAYS)
    shapes = [
        1.1 + 0.3 * np.sin(2 * np.pi * (days / random.uniform(50, 100) + random.random())),
        np.where(days < random.integers(20, 50), random.uniform(1.2, 1.6), random.uniform(0.7, 0.95)),
        np.full(DAYS, random.uniform(0.9, 1.3)),
    ]
    r = shapes[random.integers(3)]
    cases = list(random.poisson(50, len(serial_interval)))
    for value in np.append(np.full(BEFORE, r[0]), r):
        cases.append(random.poisson(value * np.dot(cases[: -len(serial_interval) : -1], serial_interval[1:])))
    return r, np.array(cases[-DAYS:])


def simulated(study, mean=5.0, sd=2.5):
    serial_interval = np.diff(scipy.stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf(np.arange(-0.5, 25)))
    serial_interval = np.append(0, serial_interval[1:] / serial_interval[1:].sum())
    rows = []
    for index in range(study.options.epidemics):
        r, incidence = renewal_epidemic(np.random.default_rng([study.options.seed, index]), serial_interval)
        (draws, converged), cori = by_onset(incidence, (mean, sd), index, 500), weekly_r(incidence, serial_interval)
        # Cori's has no infectiousness to go on in the first weeks.
        truth, ours = r[20:], np.quantile(draws[:, 20:], [0.05, 0.5, 0.95], axis=0)
        theirs = cori.ppf([[0.05], [0.5], [0.95]])[:, 13:]
        held, their_held = ((x[0] <= truth) & (truth <= x[2]) for x in (ours, theirs))
        errors = [np.abs(x - truth).mean() for x in (ours[1], theirs[1], 1)]
        rows.append([held.mean(), held[-1], their_held.mean(), *errors, converged])
    names = [
        "coverage_90",
        "coverage_90_last_day",
        "cori_coverage_90",
        "error",
        "cori_error",
        "error_of_r_1",
        "converged",
    ]
    for name, values in zip(names, np.transpose(rows), strict=True):
        study.record(f"renewal_{name}", values.mean())
    study.record("renewal_coverage_standard_error", scipy.stats.sem([row[0] for row in rows]))


def main():
    with Study(__doc__, epidemics=40) as study:
        real_outbreaks(study)
        simulated(study)


if __name__ == "__main__":
    main()
