"""Nowcast Germany's COVID-19 admissions, with only what was reported by each date, beside two chain ladders.

The error is the sum of absolute errors over the last seven days, over the sum of their final counts.
"""

import time

import numpy as np
import pandas as pd
from study import Study

import jaxepi as je

COLUMNS = {"date_column": "event_date", "report_column": "report_date"}
LONGEST_DELAY = 40
LADDER_DAYS = 56


def chain_ladder(reports, today, by_weekday):
    """The last week's counts, each times the growth of the last eight weeks' counts from the same age on."""
    known = reports[reports["report_date"] <= today]
    dates = pd.date_range(end=today, periods=LADDER_DAYS + LONGEST_DELAY)
    delay = (known["report_date"] - known["event_date"]).dt.days
    table = known.pivot_table("count", "event_date", delay, "sum").reindex(dates, columns=range(LONGEST_DELAY + 1))
    so_far, ages = table.fillna(0).cumsum(axis=1).to_numpy(), (today - dates).days.to_numpy()
    estimates = []
    for age in range(6, -1, -1):
        count, alike = so_far[ages == age, age].item(), ((ages - age) % 7 == 0) | (not by_weekday)
        for delay in range(age + 1, LONGEST_DELAY + 1):
            rows = alike & (ages >= delay) & (ages < delay + LADDER_DAYS)
            count *= max(so_far[rows, delay].sum(), 1) / max(so_far[rows, delay - 1].sum(), 1)
        estimates.append(count)
    return estimates


def last_week(nowcast, reports, today):
    """A row for each of the last seven days and each group, with the final count and every estimate of it."""
    table = nowcast.summary.astype(float).reset_index()
    table = table[table["date"] > today - pd.Timedelta(days=7)]
    final = reports.groupby(["group", "event_date"])["count"].sum()
    parts = []
    for group, rows in table.groupby("group"):
        own = reports[reports["group"] == group]
        ladders = {"ladder": chain_ladder(own, today, False), "weekday_ladder": chain_ladder(own, today, True)}
        parts.append(rows.assign(final=final[group].reindex(rows["date"], fill_value=0).to_numpy(), **ladders))
    return pd.concat(parts).assign(as_of=today)


def record_scores(study, days, prefix):
    names = {
        "reported": "uncorrected",
        "ladder": "chain_ladder",
        "weekday_ladder": "weekday_ladder",
        "median": "nowcast",
    }
    errors = days[list(names)].sub(days["final"], axis=0).abs()
    for column, name in names.items():
        study.record_ratio(f"{prefix}error_{name}", errors[column], days["final"], days["as_of"])
    study.record_ratio(f"{prefix}over_weekday_ladder", errors["median"], errors["weekday_ladder"], days["as_of"])
    study.record(f"{prefix}coverage_90", days["final"].between(days["q5"], days["q95"]).mean())


def main():
    with Study(__doc__, every=9, offset=0, ages=1) as study:
        path = study.data("germany_reports/admissions.csv.gz", "the Robert Koch-Institut and the German Nowcast Hub")
        if path is None:
            return
        reports = pd.read_csv(path, dtype={"group": str}, parse_dates=list(COLUMNS.values()))
        first = pd.Timestamp("2021-08-01") + pd.Timedelta(days=study.options.offset)
        dates = pd.date_range(first, "2021-12-20", freq=f"{study.options.every}D")
        everyone = reports["group"] == "00+"
        for name, chosen in [("all_ages", reports[everyone]), *[("by_age", reports[~everyone])] * study.options.ages]:
            days, seconds = [], []
            for today in dates:
                started = time.perf_counter()
                nowcast = je.nowcast(chosen, group_column="group", as_of=today, seed=study.options.seed, **COLUMNS)
                seconds.append(time.perf_counter() - started)
                days.append(last_week(nowcast, chosen, today))
            study.save(nowcast.plot(), name)
            for group, rows in pd.concat(days).groupby("group"):
                record_scores(study, rows, "" if group == "00+" else f"ages_{group}_")
            study.record(f"{name}_median_seconds", np.median(seconds))


if __name__ == "__main__":
    main()
