"""Sierra Leone's Ebola line list as it stood on six dates: the nowcast and R now, beside what came to be known.

The date of testing stands for the report. The fits are told a generation time of mean 15.3 and sd 9.3 days (WHO Ebola
Response Team 2014), and nothing else about Ebola. The rival believes the counts as they stand.
"""

import jax
import numpy as np
import pandas as pd
from study import Study

import jaxepi as je

DATES = ["2014-08-01", "2014-09-01", "2014-10-01", "2014-11-01", "2014-12-01", "2015-01-01"]
COLUMNS = {"date_column": "Date of symptom onset", "report_column": "Date of sample tested"}


def fitted(counts, seed, **overrides):
    model = je.read_model("seir", population=7e6, data=counts, generation_time=(15.3, 9.3), overrides=overrides)
    return je.fit(model, counts, seed=seed, progress=False)


def record_interval(study, key, draws):
    for name, level in {"": 0.5, "_q5": 0.05, "_q95": 0.95}.items():
        study.record(key + name, np.quantile(draws, level).round(2))


def main():
    with Study(__doc__) as study:
        path = study.data("ebola/sierra_leone_line_list.csv.gz", "Fang et al. (2016), and the R package outbreaks")
        if path is None:
            return
        seed = study.options.seed
        in_the_end = je.read_counts(path, end="2015-02-15", **COLUMNS)
        final, hindsight = (
            in_the_end.to_frame().set_index("date")["count"],
            fitted(in_the_end, seed).reproduction_number(),
        )
        for date in DATES:
            counts, today = je.read_counts(path, as_of=date, **COLUMNS), pd.Timestamp(date)
            fit = fitted(counts, seed)
            nowcast, forecast = fit.nowcast(), fit.forecast(14)
            study.record(f"{date}_last_week_reported", counts.values[-7:].sum())
            record_interval(study, f"{date}_last_week_nowcast", nowcast.counts[:, -7:].sum("date"))
            study.record(f"{date}_last_week_final", final[:today][-7:].sum())
            record_interval(study, f"{date}_r", forecast.reproduction_number().sel(date=date))
            study.record(f"{date}_r_in_hindsight", hindsight.sel(date=date).median().round(2))
            study.record(
                f"{date}_r_uncorrected",
                fitted(counts, seed, completeness=1).reproduction_number()[:, -1].median().round(2),
            )
            record_interval(study, f"{date}_next_fortnight", forecast.counts["cases"].sum("date"))
            study.record(f"{date}_next_fortnight_final", final[today:][1:15].sum())
            study.record(f"{date}_converged", fit.converged)
            study.save(nowcast.plot(), f"nowcast_{date}")
            jax.clear_caches()


if __name__ == "__main__":
    main()
