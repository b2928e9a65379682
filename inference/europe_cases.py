"""The seir preset on the European COVID-19 Forecast Hub's tasks of 2021, beside the hub's models and a ten-line trend.

A task is one country on one reference date, at horizons 0 to 3. The preset sees 84 days and the population. The counts
are as finally revised, while the hub's models saw them as they stood, which flatters the preset and the trend.

The preset's forecasts are written to --out. If it also holds earlier.csv, such as another version's, they are compared.
"""

import numpy as np
import pandas as pd
import scipy.stats
from study import Study

import jaxepi as je

TASK = ["reference_date", "location"]
MODELS = {"baseline": "EuroCOVIDhub-baseline", "ensemble": "EuroCOVIDhub-ensemble", "epinow2": "epiforecasts-EpiNow2"}


def ten_lines(past, levels):
    """Last week's log growth, times 0.7 each week, with Student-t errors whose size is that of the past ones."""
    logs = np.log1p(np.nansum(past.values.reshape(-1, 7), axis=1))
    growth, reach = np.diff(logs), np.cumsum(0.7 ** np.arange(4))
    size = 1.48 * np.median(np.abs(growth[1:] - 0.7 * growth[:-1]))
    centre, spread = logs[-1] + 0.7 * growth[-1] * reach, size * np.sqrt(np.cumsum(reach**2))
    return np.expm1(centre[:, None] + spread[:, None] * scipy.stats.t(4).ppf(levels)).clip(0, 10 * np.exp(logs.max()))


def preset(past, population, levels, options):
    model = je.read_model("seir", population=population, data=past)
    fit = je.fit(model, past, seed=options.seed, draws=options.draws, progress=False)
    weeks = fit.forecast(28).counts["cases"].values.reshape(-1, 4, 7).sum(axis=2)
    return np.quantile(weeks, levels, axis=0).T, fit.converged


def compare_with_earlier(study, forecasts, weekly):
    """WIS on logarithms over that of earlier forecasts of the same tasks. Each month is one block."""
    forecasts.to_csv(study.options.out / "preset.csv", index=False)
    earlier = study.options.out / "earlier.csv"
    if earlier.exists():
        both = je.score(forecasts, weekly, baseline=earlier).to_frame()
        months = both["reference_date"].astype(str).str[:7]
        study.record_ratio("preset_log_wis_over_earlier", both["log_wis"], both["baseline_log_wis"], months)


def main(study, folder):
    daily = pd.read_csv(folder / "daily_cases.csv.gz", parse_dates=["date"])
    weekly = daily.groupby(["location", pd.Grouper(key="date", freq="W-SAT")])["value"].sum().reset_index()
    populations = pd.read_csv(folder / "locations.csv").set_index("location")["population"]
    hub = {name: je.read_hub(folder / f"{file}.csv.gz").query("0 <= horizon <= 3") for name, file in MODELS.items()}
    tasks = hub["ensemble"][TASK].drop_duplicates().merge(hub["baseline"][TASK].drop_duplicates())
    tasks = tasks.sample(study.options.tasks, random_state=study.options.seed)
    rows, converged = {"preset": [], "ten_lines": []}, []
    for date, location in tasks.itertuples(index=False):
        own = hub["ensemble"].query("reference_date == @date and location == @location")
        own, last = own.sort_values(["horizon", "output_type_id"]), date - pd.Timedelta(days=7)
        past = je.read_counts(daily[daily["location"] == location], start=last - pd.Timedelta(days=83), end=last)
        levels = own["output_type_id"].unique()
        quantiles, settled = preset(past, populations[location], levels, study.options)
        converged.append(settled)
        if not settled:
            study.say(f"The fit of {location} for {date:%Y-%m-%d} did not converge.")
        for name, values in {"preset": quantiles, "ten_lines": ten_lines(past, levels)}.items():
            rows[name].append(own.assign(value=values.ravel()[: len(own)]))
    forecasts = {name: pd.concat(parts) for name, parts in rows.items()}
    forecasts |= {name: hub[name].merge(tasks) for name in ("ensemble", "epinow2")}
    scored = {}
    for name, forecast in forecasts.items():
        scored[name] = scores = je.score(
            forecast, weekly, baseline=hub["baseline"].assign(target=forecast["target"].iloc[0])
        )
        for figure in ("relative_wis", "relative_log_wis", "coverage_50", "coverage_95"):
            study.record(f"{name}_{figure}", scores.to_dict()[figure])
        study.save(scores.plot(), name)
    study.record_skill("preset_", scored["preset"], scored["ensemble"])
    compare_with_earlier(study, forecasts["preset"], weekly)
    study.record("tasks", len(converged))
    study.record("converged", np.mean(converged))


if __name__ == "__main__":
    with Study(__doc__, tasks=120, draws=1000) as study:
        if path := study.data("europe", "the European COVID-19 Forecast Hub"):
            main(study, path)
