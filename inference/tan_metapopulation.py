"""Tan, Cator, Ndeffo-Mbah and Braga-Neto: spread over Texas's 11 regions, estimation, and the real autumn of 2020.

The paper does not give its gravity model. Here the most closely tied pair of regions has a coupling of 0.05.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import plots
import tan_texas
from study import Study

import jaxepi as je

# Millions of people, and their centre, in each public health region; rounded from the counties in the JHU CSSE data.
REGIONS = pd.DataFrame(
    {
        "population": 1e6 * np.array([0.87, 0.55, 7.98, 1.16, 0.78, 7.24, 3.59, 3.04, 0.66, 0.86, 2.27]),
        "lat": [34.5, 32.9, 32.9, 32.6, 30.6, 29.8, 30.6, 29.4, 31.8, 31.7, 26.9],
        "lon": [-101.8, -99.3, -97.0, -95.1, -94.4, -95.4, -97.5, -98.5, -101.9, -106.2, -98.1],
    },
    index=range(1, 12),
).round({"population": 0})
TRUE_RATES = {"beta": 0.4, "gamma": 1 / 14, "mu": 0.01}
KEYS = {"beta": ("lambda_s_error", 0.13), "gamma": ("lambda_r_error", 0.16), "mu": ("lambda_d_error", 0.21)}

TRUTH = je.Model(
    je.catalogue.seird(),
    population=REGIONS,
    mixing=je.Gravity(0.05),
    stepping=je.Stepping(1, "linear"),
    parameters=TRUE_RATES | {"sigma": 1 / 10},
    initial={"I": {"1": 10}},
    observe={
        "cases": je.PositiveTests(testing_rate=0.03, symptomatic_ratio=0.1 / 0.03, noise="binomial"),
        "deaths": je.Prevalence("D", reporting=0.85, noise="binomial"),
    },
)
RATE_PRIORS = {"beta": dist.Uniform(0.05, 0.9), "gamma": dist.Uniform(0.02, 0.3), "mu": dist.Uniform(0.001, 0.05)}
UNKNOWN = TRUTH.replace(parameters=RATE_PRIORS, initial={"infected": dist.LogNormal(-1.0, 3.0)})
TOLD_LESS = {
    "wrong_coupling": UNKNOWN.replace(mixing=je.Gravity(0.1)),
    "wrong_incubation": UNKNOWN.replace(parameters={"sigma": 1 / 8}),
    "all_inferred": UNKNOWN.replace(
        mixing=je.Gravity(dist.Uniform(0, 0.3)), parameters={"sigma": dist.Uniform(0.05, 0.4)}
    ),
}


def plot_region(estimates, truth):
    figure, axes = plots.panels(4, columns=2, height=2.4)
    for axis, name in zip(axes, "EIRD", strict=True):
        belief, days = estimates.sel(group="1", compartment=name), estimates["date"].values
        axis.fill_between(days, belief["q5"], belief["q95"], color=plots.BLUE, alpha=0.3, label="90% interval")
        axis.plot(days, belief["mean"], color=plots.BLUE, label="filtered")
        axis.plot(days, truth.sel(group="1", compartment=name), "--", color=plots.BLACK, linewidth=1, label="truth")
        axis.set(xlabel="day", ylabel=f"{name} in region 1", yscale="symlog", ylim=(0, None))
    plots.legend_above(figure)
    return figure


def coverage(low, high, truth):
    # The truth is in whole people, so an interval holds it if it reaches within half a person.
    return float(((low - 0.5 <= truth) & (truth <= high + 0.5)).mean())


def errors_when_told_less(counts):
    """With the coupling or the incubation wrong, and with both unknown."""
    errors, true = {}, TRUE_RATES | {"sigma": 1 / 10, "coupling": 0.05}
    for label, model in TOLD_LESS.items():
        found = je.optimise(model, counts, engine="ukf").parameters
        errors |= {f"{label}_{name}_error": abs(float(found[name]) / true[name] - 1) for name in true if name in found}
    return errors


def simulated(study):
    run = je.simulate(TRUTH, 200, engine="chain_binomial", draws=study.options.epidemics, seed=study.options.seed)
    study.save(run.plot_map([1, 60, 90, 100]), "figure_1_spread")
    errors, covered, covered_if_known, told_less = [], [], [], []
    for draw in range(study.options.epidemics):
        counts, truth = run.to_counts(draw), run.states.isel(draw=draw, drop=True)
        known = je.estimate_states(TRUTH, counts).filtered
        fit = je.fit(UNKNOWN, counts, engine="ukf", method="laplace", chains=1, draws=100, seed=draw)
        errors.append({name: abs(fit.summary.loc[name, "mean"] / rate - 1) for name, rate in TRUE_RATES.items()})
        told_less.append(errors_when_told_less(counts))
        draws = fit.states(filtered=True)
        # Of n draws, these quantiles hold a further one 90% of the time.
        low, high = (draws.quantile(level, "draw", method="weibull").drop_vars("quantile") for level in (0.05, 0.95))
        covered.append(coverage(low, high, truth))
        covered_if_known.append(coverage(known["q5"], known["q95"], truth))
        study.say(f"epidemic {draw}: errors {np.round(list(errors[-1].values()), 5)}, coverage {covered[-1]:.3f}")
        if draw == 0:
            study.save(plot_region(known, truth), "figure_2_known_rates")
            study.save(
                plot_region(draws.mean("draw").to_dataset(name="mean").assign(q5=low, q95=high), truth),
                "figure_3_estimated_rates",
            )
    for name, (key, published) in KEYS.items():
        study.record(key, np.median([error[name] for error in errors]), published)
        study.record(f"{key}_largest", np.max([error[name] for error in errors]))
    for name, values in pd.DataFrame(told_less).items():
        study.record(name, values.median())
        study.record(f"{name}_largest", values.max())
    study.record("state_coverage", np.mean(covered))
    study.record("state_coverage_known_rates", np.mean(covered_if_known))
    school = je.optimise(TRUTH.replace(parameters=RATE_PRIORS), run.to_counts(0), engine="ukf", method="fish_school")
    for name, (key, published) in KEYS.items():
        study.record(f"fish_school_{key}", abs(float(school.parameters[name]) / TRUE_RATES[name] - 1), published)


if __name__ == "__main__":
    with Study(__doc__, epidemics=20, origins=12) as study:
        if study.options.epidemics:
            simulated(study)
        if study.options.origins:
            tan_texas.real(study, REGIONS)
