"""How well ``track`` projects the infected two weeks ahead, in 16 countries on 5 dates, from JHU's totals."""

import itertools

import numpy as np
import pandas as pd
from study import Study

import jaxepi as je

COUNTRIES = (
    "Australia", "Austria", "Canada", "Chile", "Germany", "India", "Iran", "Israel", "Italy", "Japan", "Korea, South",
    "Mexico", "Poland", "Portugal", "Switzerland", "Turkey",
)  # fmt: skip
DATES = pd.to_datetime(["2020-04-10", "2020-05-15", "2020-07-20", "2020-10-25", "2021-01-20"])
AHEAD = pd.Timedelta(days=14)


def by_country(path):
    table = pd.read_csv(path).groupby("Country/Region").sum(numeric_only=True).drop(columns=["Lat", "Long"])
    return table.set_axis(pd.to_datetime(table.columns, format="%m/%d/%y"), axis=1).T


def projections(tables, start, seed):
    for country, date in itertools.product(COUNTRIES, DATES):
        confirmed, recovered, deaths = (table[country] for table in tables)
        try:
            track = je.track(confirmed[:date], recovered[:date], deaths[:date], start=start, days=30, seed=seed)
        except je.InputError:  # Recoveries have stopped.
            continue
        infected = confirmed - recovered - deaths
        low, median, high = np.quantile(track.projections["infected"].sel(date=date + AHEAD), [0.05, 0.5, 0.95])
        yield {
            "ridge": track.to_frame().set_index("date")["infected"].get(date + AHEAD, np.inf),
            "bayesian": median,
            "no_change": infected[date],
            "truth": infected[date + AHEAD],
            "covered": low <= infected[date + AHEAD] <= high,
            "doubted": bool(track.doubts),
        }


if __name__ == "__main__":
    with Study(__doc__) as study:
        kinds = ("confirmed", "recovered", "deaths")
        paths = [study.data(f"jhu/time_series_covid19_{kind}_global.csv.gz", "Johns Hopkins CSSE") for kind in kinds]
        for label, start in (("default", None), ("whole_series", "2020-01-22")) if all(paths) else ():
            rows = pd.DataFrame(projections(list(map(by_country, paths)), start, study.options.seed))
            study.record(f"{label}_projections", len(rows))
            study.record(f"{label}_coverage_90", rows["covered"].mean())
            study.record(f"{label}_doubted", rows["doubted"].sum())
            for method in ("ridge", "bayesian", "no_change"):
                factor = np.exp(np.abs(np.log(rows[method].clip(1) / rows["truth"])))
                study.record(f"{label}_{method}_median_factor", factor.median())
                study.record(f"{label}_{method}_threefold_off", (factor > 3).sum())
                study.record(f"{label}_{method}_threefold_off_undoubted", ((factor > 3) & ~rows["doubted"]).sum())
