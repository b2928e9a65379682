"""Fit the seir preset to real series that are short or sparse, and count how many converge.

Short ones have 8 to 16 weekly counts: of COVID-19 admissions in a US state, of COVID-19 in a European country, or of
measles in an English town. Sparse ones have 10 to 99 cases in 4 to 12 weeks of a Texas county's daily counts.
"""

import time

import numpy as np
import pandas as pd
from study import Study

import jaxepi as je

MEASLES = 12, 4


def load_sources(study):
    """For each kind of series, counts by date and place, the places' sizes, and any generation time."""
    paths = [
        study.data("covid_hub/time-series.csv.gz", "the US COVID-19 Forecast Hub"),
        study.data("europe/daily_cases.csv.gz", "the European COVID-19 Forecast Hub"),
        study.data("measles/cases.csv.gz", "He, Ionides and King (2010)"),
        study.data("texas/confirmed_texas.csv", "Johns Hopkins University"),
    ]
    if None in paths:
        return None
    states, europe, measles, texas = (pd.read_csv(path, dtype={"location": str}) for path in paths)

    def sizes(path, file, name, size):
        return pd.read_csv(path.with_name(file), dtype={name: str}).groupby(name)[size].median()

    def by_date(table, date, place, value):
        return table.assign(day=pd.to_datetime(table[date])).pivot_table(value, "day", place, "last")

    totals = texas.set_index("Admin2").filter(regex=r"^\d+/").rename(columns=pd.Timestamp).T
    return {
        "admissions": (
            by_date(states, "target_end_date", "location", "observation"),
            sizes(paths[0], "locations.csv", "location", "population"),
            None,
        ),
        "europe": (
            by_date(europe, "date", "location", "value").resample("W").sum()[1:-1],
            sizes(paths[1], "locations.csv", "location", "population"),
            None,
        ),
        "measles": (
            by_date(measles, "date", "town", "cases"),
            sizes(paths[2], "demography.csv", "town", "pop"),
            MEASLES,
        ),
        "counties": (totals.diff()[1:], sizes(paths[3], "deaths_texas.csv", "Admin2", "Population"), None),
    }


def draw_series(random, table, sizes, sparse):
    while True:
        place = random.choice(table.columns.intersection(sizes.index[sizes > 0]))
        series = table[place].dropna()
        rows = int(random.integers(28, 85) if sparse else random.integers(8, 17))
        window = series.iloc[random.integers(len(series) - rows) :][:rows].round()
        window = window.where(window >= 0)
        if 10 <= window.sum() < (100 if sparse else np.inf):
            return place, je.read_counts(window.rename("cases"))


def problems(sources, seed, count):
    """Two in five are sparse."""
    kinds = ["admissions", "counties", "europe", "counties", "measles"]
    for index in range(count):
        kind = kinds[index % len(kinds)]
        table, sizes, generation_time = sources[kind]
        place, counts = draw_series(np.random.default_rng([seed, index]), table, sizes, kind == "counties")
        yield kind, je.read_model("seir", population=sizes[place], data=counts, generation_time=generation_time), counts


def main():
    with Study(__doc__, series=100, draws=1000) as study:
        sources = load_sources(study)
        if sources is None:
            return
        rows = []
        for kind, model, counts in problems(sources, study.options.seed, study.options.series):
            started = time.process_time()
            fit = je.fit(model, counts, draws=study.options.draws or "auto", progress=False)
            first_time = "served as warm-up" not in fit.description
            rows.append((kind, fit.converged, first_time, time.process_time() - started))
            if not fit.converged:
                study.say(f"{kind} {counts.values[:, 0].tolist()}: {fit.verdict}")
        table = pd.DataFrame(rows, columns=["kind", "converged", "no_divergence", "seconds"])
        study.record("series", len(table))
        study.record("converged", table["converged"].sum())
        study.record("never_diverged", table["no_divergence"].sum())
        study.record("median_cpu_seconds", table["seconds"].median())
        for kind, own in table.groupby("kind"):
            study.record(f"{kind}_not_converged", (~own["converged"]).sum())


if __name__ == "__main__":
    main()
