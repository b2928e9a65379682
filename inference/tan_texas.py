"""Section 4.3 of Tan et al., run by tan_metapopulation.py: regions 3, 6, 7 and 8 from 2020-10-04 to 2021-02-06.

Counts are weekly sums of new cases and new deaths, and the model steps daily. Each prediction comes from a refit with
that week and all later ones hidden, tests included.
"""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import plots

import jaxepi as je

CHOSEN = ["3", "6", "7", "8"]
SATURDAYS = pd.date_range("2020-10-03", "2021-02-06", freq="7D")
TABLE_3 = {"recovery_days": [9.92, 10.52, 10.85, 10.95], "mu": [0.0111, 0.00992, 0.0135, 0.0112]}


def weekly_counts(study, share_of_state):
    jhu = "the Center for Systems Science and Engineering at Johns Hopkins University"
    paths = [study.data(f"texas/{name}_texas.csv", jhu) for name in ("confirmed", "deaths")]
    paths += [study.data("texas/county_regions.csv", "the Texas Department of State Health Services")]
    paths += [study.data("texas/texas-history.csv", "The COVID Tracking Project at The Atlantic")]
    if None in paths:
        return None
    regions = pd.read_csv(paths[2]).set_index("FIPS")["public_health_region"].astype(str)
    counts = {}
    for name, path in zip(("cases", "deaths"), paths, strict=False):
        table = pd.read_csv(path)
        totals = table.filter(regex=r"^\d+/").groupby(table["FIPS"].map(regions).rename("region")).sum().loc[CHOSEN].T
        totals = totals.set_axis(pd.to_datetime(totals.index, format="%m/%d/%y")).loc[SATURDAYS].rename_axis("date")
        counts[name] = je.read_counts(
            totals.stack().rename(name), group_column="region", cumulative=True, start=SATURDAYS[1]
        )
    # Tests are known for the whole state only, so the four regions get their share of them.
    history = pd.read_csv(paths[3], parse_dates=["date"], index_col="date").loc[SATURDAYS]
    for name, column in (("tests", "totalTestsViral"), ("positives", "positiveTestsViral")):
        counts[name] = je.read_counts((history[column] * share_of_state).round(), cumulative=True, start=SATURDAYS[1])
    return counts


def models(regions):
    beta = dist.LogNormal(np.log(0.13), 0.5)
    recovery = je.PerGroup(dist.LogNormal(np.log(0.1), 0.5))
    published = je.Model(
        je.catalogue.seird(),
        population=regions,
        mixing=je.Gravity(0.05),
        stepping=je.Stepping(1, "linear"),
        parameters={
            "beta": beta,
            "sigma": 0.1,
            "gamma": recovery,
            "mu": je.PerGroup(dist.LogNormal(np.log(0.001), 1.5)),
        },
        initial={"infected": dist.LogNormal(np.log(4e4), 1.5)},
        observe={
            "cases": je.PositiveTests(tests="tests", positives="positives", noise="binomial"),
            "deaths": je.Incidence("I", "D", reporting=0.85, noise="binomial"),
        },
    )
    fraction = {"cases": je.Incidence("E", "I", reporting=0.3), "deaths": je.Incidence("I", "D", reporting=0.85)}
    # Counts cannot tell recovery from transmission, so the alternative fixes it.
    changes = {"beta": je.RandomWalk(je.PerGroup(beta), every=14), "gamma": 0.1}
    return {"published": published, "alternative": published.replace(observe=fraction, parameters=changes)}


def fitted(model, counts, weeks):
    """The estimate and the filter's states from the first weeks alone."""
    needed = (
        counts
        if isinstance(model.observe["cases"], je.PositiveTests)
        else {name: counts[name] for name in model.observe}
    )
    known = {
        name: replace(c, values=np.where(np.arange(len(c.last_days))[:, None] < weeks, c.values, np.nan))
        for name, c in needed.items()
    }
    estimate = je.optimise(model, known, engine="ukf")
    return estimate, je.estimate_states(model, known, estimate.parameters)


def preset(regions, cases, targets):
    """The seir preset's median forecast of each target week, fitted to each region's earlier cases."""
    first, last = cases.dates[targets[[0, -1]]]
    rows = je.backtest(cases, regions["population"], first, last, model="seir", target="wk inc case", horizon=0)
    return (
        rows.query("output_type_id == 0.5")
        .pivot(index="reference_date", columns="location", values="value")[CHOSEN]
        .to_numpy()
    )


def plot_deaths(deaths, fitted_deaths):
    """Region 3's running total. As in the paper, the rates have seen all the weeks, and each state the weeks before."""
    figure, (axis,) = plots.panels(width=7)
    reported = np.nan_to_num(deaths.values[:, 0])
    axis.plot(deaths.dates, reported.cumsum(), ".", color=plots.BLACK, label="reported")
    for (label, weekly), colour in zip(fitted_deaths.items(), (plots.ORANGE, plots.BLUE), strict=True):
        axis.plot(deaths.dates, weekly[:, 0].cumsum(), color=colour, label=f"{label} model")
    plots.time_axis(axis)
    axis.set(ylabel="deaths in region 3 since 4 October")
    plots.legend_above(figure)
    return figure


def real(study, regions):
    chosen = regions.rename(index=str).loc[CHOSEN]
    counts = weekly_counts(study, chosen["population"].sum() / regions["population"].sum())
    if counts is None:
        return
    weeks = len(counts["cases"].last_days)
    targets = np.arange(weeks - study.options.origins, weeks)
    figure, axes = plots.panels(4, columns=2, height=2.6)
    fitted_deaths, predictions = (
        {},
        {"last_week": {name: counts[name].values[targets - 1] for name in ("cases", "deaths")}},
    )
    for (label, model), colour in zip(models(chosen).items(), (plots.ORANGE, plots.BLUE), strict=True):
        estimate, states = fitted(model, counts, weeks)
        if label == "published":
            study.record("texas_lambda_s", float(estimate.parameters["beta"]), 0.16)
            for index, region in enumerate(CHOSEN):
                study.record(
                    f"texas_recovery_days_{region}",
                    1 / estimate.parameters["gamma"][index],
                    TABLE_3["recovery_days"][index],
                )
                study.record(f"texas_lambda_d_{region}", estimate.parameters["mu"][index], TABLE_3["mu"][index])
            study.record("texas_share_of_days_at_a_bound", states.bounded)
        fitted_deaths[label] = states.predictions["deaths"]["mean"].values
        step, reported = states.predictions["cases"], counts["cases"].values
        study.record(
            f"texas_{label}_case_coverage", float(((step["q5"] <= reported) & (reported <= step["q95"])).mean())
        )
        ahead = [fitted(model, counts, week)[1].predictions for week in targets]
        predictions[label] = {
            name: np.array([made[name]["mean"].values[week] for made, week in zip(ahead, targets, strict=True)])
            for name in ("cases", "deaths")
        }
        for axis, series in zip(axes, predictions[label]["cases"].T, strict=True):
            axis.plot(
                counts["cases"].dates[targets],
                series,
                "o-",
                markersize=3,
                color=colour,
                label=f"{label} model, a week ahead",
            )
    predictions["preset"] = {"cases": preset(chosen, counts["cases"], targets)}
    for name in ("cases", "deaths"):
        reported = counts[name].values[targets]
        for label, made in ((label, made) for label, made in predictions.items() if name in made):
            study.record(
                f"texas_{name}_error_{label}", np.nanmean(np.abs(made[name] - reported)) / np.nanmean(reported)
            )
    for axis, region, series in zip(axes, CHOSEN, counts["cases"].values.T, strict=True):
        axis.plot(counts["cases"].dates, series, ".", color=plots.BLACK, label="reported")
        axis.set_title(f"Region {region}", fontsize=10)
        plots.time_axis(axis)
        axis.set(ylabel="cases per week", ylim=(0, None))
    plots.legend_above(figure)
    study.save(figure, "figure_4_texas")
    study.save(plot_deaths(counts["deaths"], fitted_deaths), "figure_5_deaths")
