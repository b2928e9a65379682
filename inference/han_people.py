"""Han, Chung, Yu and Doyle on people: sections 5.1 to 5.3, the bridge to the ODE, and real diaries from Hong Kong.

The DS4C line list supplies the first data set's graph and ages. States and symptoms are simulated, as in the paper.
"""

import warnings

import hong_kong
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import plots
from study import Study

import jaxepi as je

DISEASE = je.Disease(
    je.Infection("S", "E", by=("E", "I"), rate="beta"),
    je.Transition("E", {"S": "s", "I": "rest"}, "alpha"),
    je.Transition("I", {"R": "r", "D": "rest"}, "gamma"),
    je.Transition("R", "S", "nu"),
    symptomatic="I",
    recovered="R",
    dead="D",
)
SYMPTOMS = {
    "fever": {("S", "E"): 0.1, "I": 0.9},
    "breathing": {("S", "E"): 0.05, "I": 0.65, "R": 0.01},
    "cough": {("S", "E"): 0.07, "I": 0.73, "R": 0.01},
    "sneezing": {"I": 0.03, "R": 0.01},
    "dead": {"D": 1.0},
}
# Table 1, as daily hazards.
BY_GROUP = {
    "alpha": [4 / 14, 2 / 14, 1 / 14, 1 / 28],
    "gamma": [1 / 7, 1 / 14, 1 / 28, 1 / 56],
    "nu": [0.04, 0.02, 0.01, 0.005],
}
FREE = {"alpha": dist.LogNormal(-2.0, 1.0), "gamma": dist.LogNormal(-2.0, 1.0), "nu": dist.LogNormal(-4.0, 1.0)}
UNKNOWN = {"beta_per_contact": dist.LogNormal(-4.5, 1.5), "r": dist.Beta(9.0, 1.0)}


def true_model(contact, rates, initial):
    return je.PeopleModel(
        DISEASE,
        parameters={"beta_per_contact": contact, "s": 0.2, "r": 0.979} | rates,
        initial={"E": initial},
        symptoms=SYMPTOMS,
    )


def first_data_set(path, random):
    """The 23 places with most patients, their infectors, and about six more contacts each in the same place."""
    table = (
        pd.read_csv(path, dtype=str).drop_duplicates("patient_id").dropna(subset=["city", "age"]).query("city != 'etc'")
    )
    table["place"] = table["province"] + " " + table["city"]
    table = table[table["place"].isin(table["place"].value_counts().index[:23])]
    graph = je.read_line_list(table, group_column="place").to_networkx()
    for _, residents in table.groupby("place")["patient_id"]:
        graph.add_edges_from(random.choice(residents.to_numpy(), (3 * len(residents), 2)))
    age = table.set_index("patient_id")["age"].str[:-1].astype(int).reindex(graph.nodes).fillna(40)
    bands = dict(pd.cut(age, [-1, 29, 59, 200], labels=["under 30", "30 to 59", "60 and over"]))
    return je.Contacts.from_networkx(graph, 167).with_groups(bands), table["place"].nunique()


def accuracy(fit, outbreak, rule="viterbi"):
    return float((fit.decode(rule) == outbreak.states).mean())


def estimation(study, label, contacts, truth):
    outbreak = je.simulate_people(truth, contacts, seed=study.options.seed)
    diaries = outbreak.symptoms()
    free = truth.replace(
        parameters=UNKNOWN | {name: je.PerGroup(prior) for name, prior in FREE.items()},
        initial={"E": dist.Beta(1.0, 20.0)},
    )
    fit, oracle = (je.fit_diaries(model, contacts, diaries, method="em") for model in (free, truth))
    estimate = fit.posterior.squeeze()
    true_rates = {name: np.array([truth.parameters[name][group] for group in contacts.groups]) for name in FREE}
    errors = {name: np.abs(estimate[name].values / rates - 1) for name, rates in true_rates.items()}
    study.record(f"{label}accuracy", accuracy(fit, outbreak), 0.9269 if not label else None)
    study.record(f"{label}oracle_accuracy", accuracy(oracle, outbreak))
    study.record(f"{label}vote_accuracy", accuracy(fit, outbreak, "vote"))
    study.record(f"{label}guessing_s_accuracy", float((outbreak.states == 0).mean()))
    study.record(f"{label}rate_error", np.median(np.concatenate(list(errors.values()))))
    for name, error in errors.items():
        study.record(f"{label}{name}_error", np.median(error))
    study.record(
        f"{label}contact_error", abs(float(estimate["beta_per_contact"]) / truth.parameters["beta_per_contact"] - 1)
    )
    study.record(
        f"{label}initial_l1_error",
        2 * abs(float(estimate["initial_E"]) - truth.initial["E"]),
        0.1452 if not label else None,
    )
    # Equation 5.1a over the rows E, I and R: the staying chance and the exits are each off by the same amount.
    gaps = sum(2 * np.abs(np.exp(-estimate[name].values) - np.exp(-rates)) for name, rates in true_rates.items())
    study.record(f"{label}transition_error", np.mean(gaps) / 25, "under 0.15" if not label else None)
    study.record(f"{label}em_settled", fit.converged)
    study.save(outbreak.plot(), f"{label}people_by_days")
    return free, diaries


def by_group(contacts, table):
    return {
        name: dict(zip(sorted(contacts.groups, key=lambda g: ("under" not in g, g)), values, strict=False))
        for name, values in table.items()
    }


def topology(study):
    figure, axes = plots.panels(3, columns=3, height=2.8)
    for axis, (graph, published) in zip(
        axes, ((je.graphs.dense, 200), (je.graphs.tree, 146), (je.graphs.sparse, 116)), strict=True
    ):
        ever, ends, curves = [], [], []
        for seed in range(study.options.draws):
            contacts = graph(days=2000, seed=seed)
            infected = je.simulate_people(
                true_model(0.02, by_group(contacts, BY_GROUP), 0.06), contacts, seed=seed
            ).infected.values
            ever.append(infected.any(axis=0).sum())
            ends.append(2000 - np.argmax(infected.any(axis=1)[::-1]))
            curves.append(infected.sum(axis=1))
        study.record(f"ever_infected_{graph.__name__}", np.mean(ever), published)
        study.record(f"median_last_day_{graph.__name__}", np.median(ends), {200: None, 146: 860, 116: 799}[published])
        plots.band(axis, np.arange(2000), np.array(curves), plots.BLUE, "median, 50% and 90%")
        axis.set(title=graph.__name__, xlabel="day", ylabel="infected", ylim=(0, 200))
    plots.legend_above(figure)
    study.save(figure, "figure_4_topology")


def bridge(study):
    figure, axes = plots.panels(2, columns=2)
    for axis, label, contacts, contact in zip(
        axes,
        ("dense", "sparse"),
        (je.graphs.four_groups(days=150), je.graphs.sparse(days=150)),
        (0.002, 0.043),
        strict=True,
    ):
        truth = true_model(contact, by_group(contacts, BY_GROUP), 0.06)
        runs = [je.simulate_people(truth, contacts, seed=seed) for seed in range(100)]
        people = np.mean([run.infected.sum("person") for run in runs], axis=0)
        free = truth.replace(parameters=UNKNOWN | {name: je.PerGroup(prior) for name, prior in FREE.items()})
        fit = je.fit_diaries(free, contacts, runs[study.options.seed].symptoms(), method="laplace", draws=100)
        ode = fit.project(149, draws=400).states.sel(compartment=["E", "I"]).sum(["compartment", "group"])
        mean = ode.mean("draw").values
        study.record(f"bridge_{label}_peak_error", mean.max() / people.max() - 1)
        study.record(f"bridge_{label}_peak_day_error", mean.argmax() / people.argmax() - 1)
        plots.band(axis, np.arange(150), ode, plots.BLUE, "ODE from one outbreak's diaries")
        axis.plot(people, "--", color=plots.BLACK, label="mean of 100 outbreaks")
        axis.set(title=label, xlabel="day", ylabel="infected")
    plots.legend_above(figure)
    study.save(figure, "bridge")


def main():
    warnings.simplefilter("ignore", je.JaxepiWarning)
    with Study(__doc__, draws=30) as study:
        if path := study.data("ds4c/PatientInfo.csv", "the DS4C project (Data Science for COVID-19 in South Korea)"):
            contacts, places = first_data_set(path, np.random.default_rng(study.options.seed))
            study.record("people", len(contacts.people), "about 2,000")
            study.record("places", places, 23)
            by_age = {"alpha": [0.25, 0.2, 0.15], "gamma": [1 / 10, 1 / 14, 1 / 20], "nu": [0.01, 0.01, 0.02]}
            free, diaries = estimation(study, "", contacts, true_model(0.015, by_group(contacts, by_age), 0.02))
            paper = je.fit_diaries(free, contacts, diaries, method="em", neighbours="symptoms", iterations=40)
            study.record(
                "contact_ratio_by_same_day_symptoms", float(paper.posterior["beta_per_contact"].squeeze()) / 0.015
            )
        contacts = je.graphs.four_groups(days=167)
        estimation(study, "second_", contacts, true_model(0.002, by_group(contacts, BY_GROUP), 0.06))
        bridge(study)
        topology(study)
        hong_kong.diaries_predict_pcr(study)


if __name__ == "__main__":
    main()
