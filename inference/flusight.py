"""A backtest of the 2023-24 FluSight season, from each week's vintage, beside the hub's baseline and ensemble.

Two harder checks follow, on revised data and against a flat forecast made as the hub's baseline is: the season before,
and this season made 2.3 times as large and six weeks later.
"""

from dataclasses import replace

from study import Study

import jaxepi as je

FIRST, LAST = "2023-10-14", "2024-05-04"


def record(study, label, scores):
    means = scores.to_dict()
    for name in ("wis", "relative_wis", "relative_log_wis", "wis_over_flat", "coverage_50", "coverage_95"):
        if name in means:
            study.record(label + name, means[name])


def main(study, folder):
    truth = je.read_counts(
        folder / "target-data/target-hospital-admissions.csv", count_column="value", group_column="location"
    )
    locations = folder / "auxiliary-data/locations_202324.csv"
    baseline, ensemble = (je.read_hub(folder / f"model-output/FluSight-{name}") for name in ("baseline", "ensemble"))
    rival = je.score(ensemble, truth, baseline=baseline, skip=["US"])
    theirs = rival.to_dict()
    study.record("baseline_wis", theirs["baseline_wis"], 47.3)
    study.record("ensemble_wis", theirs["wis"], 35.1)
    study.record("ensemble_relative_wis", theirs["relative_wis"], 0.742)
    study.record("ensemble_relative_log_wis", theirs["relative_log_wis"])
    ours = je.backtest(folder / "auxiliary-data/target-data-archive", locations, FIRST, LAST, seed=study.options.seed)
    scores = je.score(ours, truth, baseline=baseline, skip=["US"])
    record(study, "", scores)
    study.record_skill("", scores, rival)
    study.save(scores.plot(), "scores")
    harder = {
        "season_before_": (truth, "2022-10-15", "2023-05-06"),
        "larger_later_": (
            replace(truth, last_days=truth.last_days + 42, values=(2.3 * truth.values).round()),
            "2023-11-25",
            "2024-06-15",
        ),
    }
    for label, (counts, first, last) in harder.items() if study.options.harder else ():
        rows = je.backtest(counts, locations, first, last, draws=500, seed=study.options.seed)
        record(study, label, je.score(rows, counts, skip=["US"]))


if __name__ == "__main__":
    with Study(__doc__, harder=1) as study:
        if path := study.data("flusight", "the CDC FluSight hub"):
            main(study, path)
