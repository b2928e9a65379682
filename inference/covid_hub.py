"""A backtest of the CDC's COVID-19 hub from each week's vintage, with the defaults that influenza gets.

The second run adds emergency visits. They come in one late vintage, which flatters it.
"""

from flusight import record
from study import Study

import jaxepi as je

FIRST, LAST, TARGET = "2024-12-14", "2025-08-30", "wk inc covid hosp"


def main(study, folder):
    vintages = folder / "time-series.csv.gz"
    columns = {"date_column": "target_end_date", "count_column": "observation", "group_column": "location"}
    truth = je.read_counts(vintages, report_column="as_of", **columns)
    baseline, ensemble = (je.read_hub(folder / f"CovidHub-{name}.csv.gz") for name in ("baseline", "ensemble"))
    rival = je.score(ensemble, truth, baseline=baseline, skip=["US"])
    record(study, "ensemble_", rival)
    signals = {"": None, "with_visits_": je.read_counts(folder / "ed-visits.csv.gz", **columns)}
    for label, signal in list(signals.items())[: 1 + study.options.visits]:
        options = {"target": TARGET, "signal": signal, "seed": study.options.seed}
        ours = je.backtest(vintages, folder / "locations.csv", FIRST, LAST, **options)
        scores = je.score(ours, truth, baseline=baseline, skip=["US"])
        record(study, label, scores)
        study.record_skill(label, scores, rival)
        study.save(scores.plot(), f"{label}scores")


if __name__ == "__main__":
    with Study(__doc__, visits=1) as study:
        if path := study.data("covid_hub", "the CDC COVID-19 Forecast Hub"):
            main(study, path)
