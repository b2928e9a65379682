"""Gholamalian, Maleki, Hashemi and Ramazi on pooled tests, then real contact networks and real households.

The paper gives no density of contacts; here it is 10 a day. Its rates are daily probabilities, which are turned into
hazards. Priors are about as wide as the ranges from which it draws them. Intervals are 95% intervals of the mean.
"""

import itertools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import plots
import pools_real
import scipy.stats
from sklearn.metrics import roc_auc_score
from sklearn.svm import LinearSVC
from study import Study

import jaxepi as je

SIS = je.catalogue.sis().with_channels(outside="outside", group="family")
ORDER = ("outside", "beta_per_contact", "family_per_contact")
UNKNOWN = je.PeopleModel(
    SIS,
    parameters=dict.fromkeys(ORDER, dist.Gamma(2.0, 800.0)) | {"gamma": dist.Gamma(5.0, 14.0)},
    assays=je.Assay(dist.Beta(23.0, 2.6), dist.Beta(490.0, 10.0), "linear"),
)
PUBLISHED = {1: 0.57, 52: "over 0.6", 360: 0.8}
QUICK = {"method": "gibbs", "chains": 2, "warmup": 20, "draws": 30, "progress": False}


def draw_outbreak(seed, people, families, days):
    random = np.random.default_rng(seed)
    rates = dict(zip(ORDER, np.sort(random.uniform(0, 0.005, 3)), strict=True)) | {"gamma": random.uniform(0.1, 0.5)}
    assay = je.Assay(random.uniform(0.8, 1), 1 - random.uniform(0.01, 0.03), "linear")
    truth = je.PeopleModel(SIS, parameters={name: -np.log1p(-p) for name, p in rates.items()}, assays=assay)
    family = np.concatenate(
        [np.arange(families), random.choice(np.repeat(np.arange(families), 4), people - families, replace=False)]
    )
    contacts = je.graphs.random_daily(people, days=days, seed=seed).with_groups(dict(enumerate(family)))
    outbreak = je.simulate_people(truth, contacts, seed=seed)
    daily = outbreak.tests(pd.DataFrame(itertools.product(range(days), range(families)), columns=["time", "group"]))
    return truth, contacts, outbreak.infected.values, daily, family


def thinned(daily, tests_each, random):
    """Each family's results on some random days; the others are marked missing, which keeps the arrays' shapes."""
    results = daily.table["result"].to_numpy().reshape(daily.contacts.days, -1)
    kept = np.where(random.random(results.shape).argsort(axis=0) < tests_each, results, -1)
    return je.Tests(daily.contacts, daily.table.assign(result=kept.ravel()), daily.members, daily.cleanings), kept


def household_smoother(truth, results, family):
    """Exact over each family's joint state, with other contacts replaced by their long-run mean hazard."""
    rates, assay, smoothed = truth.parameters, truth.assays["infection"], np.zeros((len(results), len(family)))
    outside = rates["outside"] / max(1 - 10 * rates["beta_per_contact"] / -np.expm1(-rates["gamma"]), 0.2)
    for home, seen in enumerate(results.T):
        joint = np.array(list(itertools.product((0, 1), repeat=np.sum(family == home))))
        ill_next = np.where(
            joint,
            np.exp(-rates["gamma"]),
            -np.expm1(-outside - rates["family_per_contact"] * joint.sum(axis=1, keepdims=True)),
        )
        moves = np.where(joint[None], ill_next[:, None], 1 - ill_next[:, None]).prod(axis=2)
        positive = 1 - assay.specificity + (assay.sensitivity + assay.specificity - 1) * joint.mean(axis=1)
        likelihood = np.array([1 - positive, positive, 1 + 0 * positive])[seen]
        forward, backward = [np.eye(len(joint))[0]], [np.ones(len(joint))]
        for now, later in zip(likelihood[1:], likelihood[:0:-1], strict=True):
            forward.append((step := forward[-1] @ moves * now) / step.sum())
            backward.append((step := moves @ (backward[-1] * later)) / step.sum())
        posterior = np.array(forward) * backward[::-1]
        smoothed[:, family == home] = posterior @ joint / posterior.sum(axis=1, keepdims=True)
    return smoothed


def svm_auc(contacts, infected, results, family, random):
    """The paper's linear SVM on flagged contacts around each day, trained on 80% and scored on the rest."""
    flagged = np.where(results < 0, np.mean(results[results >= 0]), results)[:, family]
    exposure = np.zeros(infected.shape)
    for day in range(contacts.days):
        first, second, _ = contacts.on(day)
        exposure[day] = np.bincount(np.r_[first, second], flagged[day, np.r_[second, first]], len(family))
    features = np.stack([np.roll(exposure, lag, axis=0).ravel() for lag in (-1, 0, 1)], axis=1)
    labels = infected.ravel()
    train = random.random(len(labels)) < 0.8
    if not (labels[train].any() and labels[~train].any()):
        return np.nan
    return roc_auc_score(
        labels[~train],
        LinearSVC(class_weight="balanced").fit(features[train], labels[train]).decision_function(features[~train]),
    )


def latest(results, family):
    return pd.DataFrame(results).mask(results < 0).ffill().fillna(0).to_numpy()[:, family]


def record_mean(study, key, values, published=None):
    values = np.asarray(values)[np.isfinite(values)]
    study.record(key, values.mean(), published)
    study.record(f"{key}_margin", scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values))


def first_experiment(study):
    scores, empty, frequencies = [], 0, (1, 12, 52, 360)
    for seed in range(study.options.seed, study.options.seed + study.options.draws):
        (truth, contacts, infected, daily, family) = draw_outbreak(seed, 100, 33, 360)
        random = np.random.default_rng(seed)
        empty += not infected.any()
        for tests_each in frequencies if infected.any() else ():
            tests, results = thinned(daily, tests_each, random)
            risks = {"ours": je.trace(UNKNOWN, contacts, tests=tests, ordered=ORDER, **QUICK).infected.values}
            risks["oracle"] = je.trace(truth, contacts, tests=tests, **QUICK).infected.values
            risks |= {"household": household_smoother(truth, results, family), "naive": latest(results, family)}
            aucs = {name: roc_auc_score(infected.ravel(), risk.ravel()) for name, risk in risks.items()}
            scores.append(aucs | {"svm": svm_auc(contacts, infected, results, family, random), "tests": tests_each})
    study.record("first_draws_without_infection", empty)
    scores = pd.DataFrame(scores)
    for tests_each, rows in scores.groupby("tests"):
        for name in ("ours", "oracle", "household", "naive", "svm"):
            record_mean(
                study,
                f"auc_{name}_{tests_each}_tests",
                rows[name],
                {"ours": PUBLISHED.get(tests_each), "svm": 0.5}.get(name),
            )
        record_mean(study, f"oracle_minus_household_{tests_each}_tests", rows["oracle"] - rows["household"])
    figure, (by_tests,) = plots.panels(width=6)
    for (name, means), colour in zip(scores.groupby("tests").mean().items(), plots.PALETTE, strict=False):
        by_tests.plot(means, "o-", color=colour, label=name)
    by_tests.set(xlabel="tests of each family in 360 days", ylabel="AUC", xscale="log")
    plots.legend_above(figure)
    study.save(figure, "figure_2")


def calibration_with_daily_tests(study):
    """Short chains rank well, but are overconfident: they are slow to move an infection between members of a pool."""
    pairs = []
    for seed in range(study.options.seed, study.options.seed + study.options.calibration):
        _, contacts, infected, daily, _ = draw_outbreak(seed, 100, 33, 360)
        result = je.trace(UNKNOWN, contacts, tests=daily, ordered=ORDER, **QUICK | {"chains": 4, "draws": 200})
        pairs.append(np.stack([result.infected.values.ravel(), infected.ravel()]))
    figure, (calibration,) = plots.panels(width=6)
    risk, truth = np.hstack(pairs)
    bins = (
        pd.DataFrame({"risk": risk, "truth": truth})
        .groupby(np.digitize(risk, [0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7]))
        .agg(risk=("risk", "mean"), truth=("truth", "mean"), person_days=("truth", "size"))
    )
    study.say(bins.to_string(index=False))
    calibration.plot([1e-3, 1], [1e-3, 1], color=plots.GREY, linewidth=0.8)
    calibration.plot(bins["risk"], bins["truth"], "o", color=plots.BLUE)
    calibration.set(xlabel="our probability, with daily tests", ylabel="share infected", xscale="log", yscale="log")
    study.record("largest_calibration_gap", (bins["risk"] - bins["truth"]).abs().max())
    study.save(figure, "calibration")


def second_experiment(study):
    days, scores = list(range(15, 128, 8)), []
    for seed in range(study.options.seed, study.options.seed + study.options.draws):
        truth, contacts, infected, daily, family = draw_outbreak(seed, 64, 15, 128)
        if infected[days].any():
            results = daily.table["result"].to_numpy().reshape(128, -1)
            runs = {
                "ours": je.trace(UNKNOWN, contacts, tests=daily, ordered=ORDER, **QUICK),
                "oracle": je.trace(truth, contacts, tests=daily, **QUICK),
            }
            risks = {name: run.as_known(days, draws=20).values for name, run in runs.items()} | {
                "naive": latest(results, family)[days]
            }
            aucs = {name: roc_auc_score(infected[days].ravel(), risk.ravel()) for name, risk in risks.items()}
            scores.append(aucs | {"svm": svm_auc(contacts, infected, results, family, np.random.default_rng(seed))})
    study.record("second_draws_without_infection", study.options.draws - len(scores))
    for name, values in pd.DataFrame(scores).items():
        record_mean(study, f"on_the_day_auc_{name}", values, {"ours": "near 1, then falling", "svm": 0.5}.get(name))


if __name__ == "__main__":
    with Study(__doc__, draws=20, calibration=20, outbreaks=10, households=1) as study:
        if study.options.draws:
            first_experiment(study)
            second_experiment(study)
        if study.options.calibration:
            calibration_with_daily_tests(study)
        if study.options.outbreaks:
            pools_real.networks(study, record_mean)
        if study.options.households:
            pools_real.households(study)
