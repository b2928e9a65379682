"""Line lists whose delays and final counts are known."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-01-01")
COLUMNS = {"date_column": "onset", "report_column": "reported"}


def line_list(seed, days=60, level=200, growth=0.02, mean_delay=4.0, weekends=True):
    """Poisson onsets with gamma delays. Without ``weekends``, their reports wait for Monday."""
    random = np.random.default_rng(seed)
    onset = np.repeat(np.arange(days), random.poisson(level * np.exp(growth * np.arange(days))))
    means = mean_delay(onset) if callable(mean_delay) else mean_delay
    report = (onset + random.random(len(onset)) + random.gamma(3.0, means / 3, len(onset))).astype(int)
    report += np.where(report % 7 > 4, 7 - report % 7, 0) * (not weekends)
    return pd.DataFrame({"onset": day(onset), "reported": day(report)})


def day(number):
    return START + pd.to_timedelta(number, "D")


def additions(cases):
    return cases.value_counts().rename("cases").reset_index()


def vintages(cases, dates):
    """The curve as it stood on each date."""
    tables = []
    for date in dates:
        known = cases.loc[cases["reported"] <= date, "onset"].value_counts()
        curve = known.reindex(pd.date_range(START, date, name="onset"), fill_value=0)
        tables.append(curve.rename("cases").reset_index().assign(as_of=date))
    return pd.concat(tables, ignore_index=True)
