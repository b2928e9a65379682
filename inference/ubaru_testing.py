"""Ubaru, Horesh and Cohen: figures 1 to 4, incomplete contact logs, and a closed-loop trial of testing rules."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import closed_loop
import jax
import networkx as nx
import numpy as np
import pandas as pd
import plots
import scipy.stats
from pools_real import read_network
from sklearn.metrics import roc_auc_score
from study import Study

import jaxepi as je

# The paper's equations 1 to 4, with the return term corrected to mu_s I, and its coefficients.
DISEASE = je.Disease(
    je.Infection("S", "E", by={"E": "beta", "I": "gamma"}, rate=1.0),
    je.Transition("E", "I", "alpha"),
    je.Transition("I", "R", "mu_h"),
    je.Transition("I", "S", "mu_s"),
    symptomatic="I",
)
PAPER = je.PeopleModel(
    DISEASE,
    parameters={"alpha": 0.02, "beta": 0.05, "gamma": 0.01, "mu_h": 0.05, "mu_s": 0.05},
    initial={"I": [0]},
    assays=je.Assay(detects="I"),
)


def small_graph(study):
    result = je.trace(
        PAPER, je.Contacts.from_networkx(nx.connected_watts_strogatz_graph(10, 3, 0.4, seed=0), 20), method="diffusion"
    )
    study.save(result.plot_graph([0, 2, 5, 10, 15, 19]), "figure_1_graph")
    study.save(plots.compartments(result.probabilities.sum("person")), "figure_1_states")


def ten_tests_a_day(model, contacts, chance, random, targeted):
    """At random, or on every tenth day by problem 10. Results are drawn from the untested model's ``chance`` of I."""
    people, luck, tests = random.integers(1000, size=(100, 10)), random.random((100, 10)), []
    for day in range(100):
        if targeted and day and day % 10 == 0:
            so_far = je.trace(model, contacts.between(0, day - 1), tests=pd.concat(tests), method="diffusion")
            people[day] = so_far.allocate(10, rule="paper")["person"].astype(int)
        positive = luck[day] < 0.01 + 0.84 * chance[day, people[day]]
        tests.append(pd.DataFrame({"time": day, "person": people[day], "result": 1 * positive}))
    return pd.concat(tests)


def chaos_against_the_full_model(study, axis, arrays):
    """The expansion in N contacts, with all others left out, against the state that the whole graph gives."""
    with jax.enable_x64():
        rates = arrays.at()
        beliefs = je.kernels.diffusion_filter(arrays, rates, arrays.euler_steps(rates))
        true, days = np.asarray(beliefs.predicted)[:, 1:3].sum(axis=1), (9, 49, 89)
        expand = partial(je.kernels.risk_moments, arrays, rates, beliefs, diffusing=True)
        for alone, colour, label in ((True, plots.GREEN, "left out"), (False, plots.PURPLE, "kept")):
            errors = [
                np.mean([np.abs(expand(day, count, alone=alone).predicted - true[day + 1]) for day in days])
                for count in range(1, 7)
            ]
            axis.plot(range(1, 7), errors, "o-", color=colour, label=f"others {label}")
            for count in (1, 5):
                study.record(
                    f"chaos_error_{count}_contacts_others_{label.split()[0]}", errors[count - 1], "falls with N"
                )
    today = np.asarray(beliefs.probabilities)[:, 1:3].sum(axis=1)
    study.record("chaos_error_of_no_change", np.mean([np.abs(today[day] - true[day + 1]) for day in days]))
    axis.set(xlabel="contacts in the expansion", ylabel="mean absolute error", ylim=(0, None))


def thousand_people(study):
    """The paper gives no weights. Ours are exponential with a mean of 0.1, so that its one step a day is stable."""
    log = je.graphs.random_daily(1000, days=100, contacts_per_day=6)
    meetings = log.to_frame().to_numpy(int).T[:3]
    weights = np.random.default_rng(study.options.seed).exponential(0.1, meetings.shape[1])
    contacts = je.Contacts.from_arrays(log.people, 100, *meetings, weights)
    model = PAPER.replace(initial={"I": list(range(20))})
    prior = je.trace(model, contacts, method="diffusion")
    chance = prior.probabilities.sel(compartment="I").values
    at_random, prescribed = (
        ten_tests_a_day(model, contacts, chance, np.random.default_rng(study.options.seed), targeted)
        for targeted in (False, True)
    )
    posterior, targeted = (je.trace(model, contacts, tests=t, method="diffusion") for t in (at_random, prescribed))
    figure, axes = plots.panels(6, columns=2, height=2.7)
    for run, colour, label, panels in (
        (prior, plots.GREY, "no tests", (0, 1)),
        (posterior, plots.BLUE, "random tests", (0, 1, 5)),
        (targeted, plots.ORANGE, "tests by problem 10", (5,)),
    ):
        ill = run.probabilities.sel(compartment="I").values
        study.record(f"mean_chance_of_i_{label.replace(' ', '_')}", ill.mean())
        for panel in panels:
            values = ill[:, 100:200].T if panel == 1 else ill
            mean, sd = values.mean(axis=1), values.std(axis=1)
            axes[panel].plot(mean, color=colour, label=label)
            axes[panel].fill_between(range(100), (mean - sd).clip(0), mean + sd, color=colour, alpha=0.25)
            axes[panel].set(xlabel="person" if panel == 1 else "day", ylabel="chance of I: mean and sd")
    chaos_against_the_full_model(study, axes[2], model.arrays(contacts, tests=at_random))
    curve = posterior.budget_curve()
    penalties = np.geomspace(0.1, 10, 15) * curve["objective"][0] / 1000
    counts = [int((posterior.allocate(penalty=penalty)["weight"] >= 0.5).sum()) for penalty in penalties]
    axes[3].plot(penalties, counts, "o-", color=plots.BLACK)
    axes[3].set(xlabel="penalty", ylabel="tests prescribed", xscale="log")
    axes[4].plot(curve["budget"], curve["objective"], color=plots.BLACK)
    axes[4].set(xlabel="tests", ylabel="risk left untested")
    plots.legend_above(figure)
    study.save(figure, "figures_2_to_4")


def missing_contacts(study):
    """How well tomorrow's list ranks the infected of person-level outbreaks, when the log misses meetings."""
    contacts = je.graphs.random_daily(1000, days=30)
    rates = {"beta_per_contact": 0.04, "sigma": 1 / 3, "gamma": 0.2, "outside": 1e-3}
    model = je.PeopleModel(
        je.catalogue.seir().with_channels(outside="outside"),
        parameters=rates,
        initial={"E": 0.01},
        symptoms={"ill": {"I": 0.5, "rest": 0.001}},
    )
    columns, scores = contacts.to_frame().to_numpy(int).T, []
    for seed in range(5):
        outbreak = je.simulate_people(model, contacts, seed=seed)
        chance = np.random.default_rng(seed).random(columns.shape[1])
        diaries = outbreak.symptoms()
        silent = ~diaries.values.any(axis=(0, 1))
        for missed in (0, 0.2, 0.4, 0.6, 0.8):
            log = je.Contacts.from_arrays(contacts.people, 30, *columns[:3, chance >= missed])
            for method in ("mean-field", "diffusion"):
                risk = je.trace(model, log, symptoms=diaries, method=method).infected.values[-1]
                scores.append((method, missed, roc_auc_score(outbreak.infected.values[-1, silent], risk[silent])))
    figure, (axis,) = plots.panels(width=6)
    means = pd.DataFrame(scores).groupby([0, 1])[2].mean()
    for method, colour in (("mean-field", plots.BLUE), ("diffusion", plots.ORANGE)):
        axis.plot(means[method], "o-", color=colour, label=method)
        for missed, auc in means[method].items():
            study.record(f"auc_{method}_missing_{missed:.0%}", auc)
    axis.set(xlabel="share of meetings missed", ylabel="AUC among people with no symptoms")
    plots.legend_above(figure)
    study.save(figure, "missing_contacts")


def trial(study):
    logs = {"random": je.graphs.random_daily(1000, days=60)} | {
        name: read_network(study, name) for name in ("workplace", "school")
    }
    for name, contacts in logs.items():
        if contacts is None:
            continue
        setting = closed_loop.Trial(contacts)
        seeds = study.seeds("outbreaks")
        with ThreadPoolExecutor(2) as pool:
            totals = {
                rule: np.array(list(pool.map(partial(setting.infections, rule), seeds))) for rule in closed_loop.RULES
            }
        for rule, values in totals.items():
            study.record(f"{name}_{rule}", values.mean())
            study.record(f"{name}_{rule}_margin", 1.96 * scipy.stats.sem(values))
        for rule in ("random", "contact_counting"):
            study.record(f"{name}_fewer_than_{rule}", 1 - totals["mean_field"].mean() / totals[rule].mean())
            study.record(
                f"{name}_fewer_than_{rule}_margin",
                1.96 * scipy.stats.sem(totals[rule] - totals["mean_field"]) / totals[rule].mean(),
            )


def trial_with_learning(study):
    """The same on the random graph, for the rule that is told no rate. It takes half a minute an outbreak."""
    setting = closed_loop.Trial(je.graphs.random_daily(1000, days=60))
    seeds = study.seeds("learning")
    rules = ("random", "contact_counting", "mean_field", "learnt")
    with ThreadPoolExecutor(2) as pool:
        totals = {rule: np.array(list(pool.map(partial(setting.infections, rule), seeds))) for rule in rules}
    for rule, values in totals.items():
        study.record(f"learning_{rule}", values.mean())
        study.record(f"learning_{rule}_margin", 1.96 * scipy.stats.sem(values))
    for rule in rules[:-1]:
        ratio = totals["learnt"].mean() / totals[rule].mean()
        margin = 1.96 * scipy.stats.sem(totals["learnt"] - ratio * totals[rule]) / totals[rule].mean()
        study.record(f"learnt_over_{rule}", ratio)
        study.record(f"learnt_over_{rule}_margin", margin)


if __name__ == "__main__":
    with Study(__doc__, outbreaks=50, learning=30, figures=1) as study:
        if study.options.learning:
            trial_with_learning(study)
        if study.options.figures:
            small_graph(study)
            thousand_people(study)
            missing_contacts(study)
        if study.options.outbreaks:
            trial(study)
