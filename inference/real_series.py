"""Fit the seir preset, with no tuning, to real series drawn at random, and count how many converge, and each finding.

Series are countries, US states, Texas counties (for tiny counts) and Italian regions: 30 to 365 days, daily or
weekly. A draw with fewer than 10 cases in all is drawn again.
"""

import time
from collections import Counter

import numpy as np
import pandas as pd
from study import Study

import jaxepi as je

JHU = "the Center for Systems Science and Engineering at Johns Hopkins University"


def load_places(study):
    """For each kind of place, running totals by date and the populations."""
    paths = [
        study.data("jhu/time_series_covid19_confirmed_global.csv.gz", JHU),
        study.data("agency_formats/nyt_us-states.csv", "The New York Times"),
        study.data("texas/confirmed_texas.csv", JHU),
        study.data("agency_formats/dpc-covid19-ita-regioni.csv", "Italy's Dipartimento della Protezione Civile"),
        study.data("jhu/UID_ISO_FIPS_LookUp_Table.csv", JHU),
    ]
    if None in paths:
        return None
    world, states, texas, italy, lookup = map(pd.read_csv, paths)
    sizes = lookup.dropna(subset="Population").drop_duplicates("Combined_Key").set_index("Combined_Key")["Population"]

    def wide(table, names):
        totals = table.filter(regex=r"^\d+/").set_axis(names).T
        return totals.set_axis(pd.to_datetime(totals.index, format="%m/%d/%y"))

    def long(table, date, names, total):
        return table.assign(place=names, day=pd.to_datetime(table[date].str[:10])).pivot(
            index="day", columns="place", values=total
        )

    countries = world[world["Province/State"].isna()]
    kinds = [
        wide(countries, countries["Country/Region"]),
        long(states, "date", states["state"] + ", US", "cases"),
        wide(texas, texas["Combined_Key"]),
        long(italy, "data", italy["denominazione_regione"] + ", Italy", "totale_casi"),
    ]
    return [kind.loc[:, kind.columns.isin(sizes.index)] for kind in kinds], sizes


def draw_series(random, totals, weekly):
    while True:
        place = random.choice(totals.columns)
        series = totals[place].dropna()
        days = min(int(random.integers(30, 366)), len(series) - 1)
        first = random.integers(len(series) - days)
        window = series.iloc[first : first + days + 1 : 7 if weekly else 1]
        if window.iloc[-1] - window.iloc[0] >= 10:
            return place, days, je.read_counts(window.rename("cases"), cumulative=True, start=window.index[1])


def main():
    with Study(__doc__, series=40, first=0) as study:
        places = load_places(study)
        if places is None:
            return
        (kinds, sizes), outcomes, seconds, found = places, [], [], Counter()
        for index in range(study.options.first, study.options.series):
            random = np.random.default_rng([study.options.seed, index])
            weekly = bool(random.random() < 0.35)
            place, days, counts = draw_series(random, kinds[(0, 1, 0, 3, 2)[index % 5]], weekly)
            started = time.perf_counter()
            fit = je.fit(je.read_model("seir", population=sizes[place], data=counts), counts, progress=False)
            seconds.append(time.perf_counter() - started)
            outcomes.append(fit.converged)
            found.update(set(fit.findings.codes))
            for finding in fit.findings.at("contradiction", "doubt"):
                study.say(f"   {finding.code}: {finding.message}")
            verdict, steps = fit.verdict, float(fit.idata.sample_stats["n_steps"].mean())
            study.say(
                f"{index:2} {place[:26]:26} {counts.dates[0]} {days:3} days {'weekly' if weekly else 'daily ':6} "
                f"{np.nansum(counts.values):10,.0f} cases  R-hat {verdict.r_hat:.3f}  ESS {verdict.ess_bulk:5.0f}  "
                f"divergences {verdict.divergences:3}  steps {steps:4.0f}  {seconds[-1]:4.0f} s  "
                f"{'converged' if fit.converged else 'DID NOT CONVERGE'}"
            )
        study.record("series", len(outcomes))
        study.record("converged", sum(outcomes))
        for code, count in sorted(found.items()):
            study.record(f"finding_{code}", count)
        study.record("median_seconds", np.median(seconds))


if __name__ == "__main__":
    main()
