"""Chen, Lu, Chang and Liu on China in early 2020: figures 2 to 6, 8 and 9, and Table II.

The paper does not say which days gave each country's rates in figure 9. Here they are the sums of new cases and of
removals over the sum of the infected, in the ten days up to 2020-03-02.
"""

import numpy as np
import pandas as pd
import plots
from study import Study

import jaxepi as je

# For each country, Table II's R0 if recovery takes 14 days, and its last column.
TABLE_II = {
    "US": (2.13, 12.59),
    "United Kingdom": (1.89, 8.90),
    "France": (2.58, 4.76),
    "Iran": (1.25, 4.51),
    "Spain": (1.63, 3.47),
    "Italy": (0.79, 3.08),
    "Germany": (1.49, 2.80),
    "Korea, South": (0.44, 1.68),
}
KINDS = ("confirmed", "recovered", "deaths")
CHINA = je.UndetectedCases(0.879, 0.00383, 0.08493, 0.5, 0.08493)


def china(study, path):
    def track(end="2020-03-02", **options):
        totals = [je.read_totals(path, count_column=kind, end=end) for kind in KINDS]
        return je.track(*totals, **{"start": "2020-01-27", "exclude": ["2020-02-12"]} | options)

    def worst_error(result):
        return (
            result.one_day_ahead.loc["2020-02-17":"2020-03-02", ["infected_error", "removed_error"]].abs().max().max()
        )

    ours, paper, uncut = track(), track(ending="paper"), track(ending="paper", exclude=[])
    table, today = paper.to_frame().set_index("date"), pd.Timestamp("2020-03-02")
    study.record("beta_march_1", table.loc["2020-03-01", "beta"], 0.00383)
    study.record("gamma_march_1", table.loc["2020-03-01", "gamma"], 0.08493)
    study.record("turning_point", str(paper.turning_point.date()), "2020-02-17")
    study.record("infected_march_3", table.loc["2020-03-03", "infected"], 27433)
    study.record("removed_march_3", table.loc["2020-03-03", "removed"], 52785)
    study.record("final_confirmed", paper.final_count, "about 80,000")
    study.record("days_to_end_paper_rule", (paper.end_date - today).days, "6 weeks")
    study.record("days_to_end", (ours.end_date - today).days)
    study.record("worst_one_day_error", worst_error(paper), "under 0.03")
    study.record("final_confirmed_keeping_february_12", uncut.final_count)
    study.record("worst_one_day_error_keeping_february_12", worst_error(uncut))
    study.say(ours.summary.to_string())
    study.save(paper.plot(), "figure_2_projection")
    study.save(track("2020-02-20", start="2020-01-15").plot_rates(), "figure_3_rates")
    study.save(ours.plot_one_day_ahead(), "figures_5_and_6_one_day_ahead")
    early = track("2020-02-15").to_frame().set_index("date")["r"].loc["2020-02-15":"2020-02-21"]
    study.record(
        "turning_point_seen_from_february_15",
        str(early.index[early < 1][0].date()) if (early < 1).any() else "none",
        "2020-02-17",
    )
    figure, (axis,) = plots.panels()
    axis.plot(table["r"].drop("2020-02-11").loc[:"2020-02-20"], ".-", color=plots.BLUE, label="measured")
    axis.plot(early, "*--", color=plots.PURPLE, label="predicted on February 15")
    axis.axhline(1, color=plots.BLACK, linewidth=0.8)
    axis.set(ylabel="R(t)", yscale="log")
    plots.time_axis(axis)
    plots.legend_above(figure)
    study.save(figure, "figure_4_reproduction_number")


def countries(study, paths):
    tables = [pd.read_csv(path).groupby("Country/Region").sum(numeric_only=True) for path in paths]

    def rates(country, first, last, count_deaths=True):
        confirmed, recovered, deaths = (table.loc[country, first:last].to_numpy() for table in tables)
        removed = recovered + count_deaths * deaths
        return np.array([np.ptp(confirmed), np.ptp(removed)]) / np.sum((confirmed - removed)[:-1])

    for country, (at_14_days, measured) in TABLE_II.items():
        beta, gamma = rates(country, "3/30/20", "3/31/20")
        key = country.lower().replace(",", "").replace(" ", "_")
        for days in (14, 21, 28, 35, 42):
            study.record(f"r0_{key}_{days}_days", beta * days, f"{at_14_days * days / 14:.1f}")
        study.record(f"r0_{key}", beta / gamma, measured)
    marks = {
        name: rates(name, "2/21/20", "3/2/20")[::-1] for name in ("Japan", "Singapore", "Korea, South", "Italy", "Iran")
    }
    return marks | {"Iran, without deaths": rates("Iran", "2/21/20", "3/2/20", count_deaths=False)[::-1]}


def main():
    with Study(__doc__) as study:
        if path := study.data("china_nhc/nhc_mainland.csv", "the National Health Commission of China"):
            china(study, path)
        jhu = "the Center for Systems Science and Engineering at Johns Hopkins University"
        paths = [study.data(f"jhu/time_series_covid19_{kind}_global.csv.gz", jhu) for kind in KINDS]
        marks = {} if None in paths else countries(study, paths)
        for name, (gamma, beta) in marks.items():
            r0 = je.UndetectedCases(0.879, 0.00383, 0.08493, beta, gamma).r0
            study.record(f"r0_two_types_{name.lower().replace(',', '').replace(' ', '_')}", float(r0))
        study.record(
            "r0_90_percent_detected", float(je.UndetectedCases(0.9, 0.00383, 0.08493, 0.7, 0.08493).r0), "under 1"
        )
        study.save(je.plot_phase_diagram(CHINA, detected=(0, 1), beta_undetected=(0, 1)), "figure_8_detection")
        study.save(
            je.plot_phase_diagram(CHINA, marks=marks, gamma_undetected=(0, 0.2), beta_undetected=(0, 1)),
            "figure_9_countries",
        )


if __name__ == "__main__":
    main()
