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
WRONG = dict.fromkeys(ORDER, dist.Gamma(1.0, 30.0)) | {"gamma": dist.Gamma(1.0, 14.0)}
FREQUENCIES = (1, 2, 3, 4, 5, 6, 12, 25, 52, 360)
LABELS = {
    "ours": "ours",
    "oracle": "with the true rates",
    "household": "household smoother",
    "naive": "latest result",
    "svm": "SVM",
}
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


def scores_by_frequency(seed):
    truth, contacts, infected, daily, family = draw_outbreak(seed, 100, 33, 360)
    random, scores = np.random.default_rng(seed), []
    for tests_each in FREQUENCIES if infected.any() else ():
        tests, results = thinned(daily, tests_each, random)
        risks = {"ours": je.trace(UNKNOWN, contacts, tests=tests, ordered=ORDER, **QUICK).infected.values}
        risks |= {"household": household_smoother(truth, results, family), "naive": latest(results, family)}
        aucs = {name: roc_auc_score(infected.ravel(), risk.ravel()) for name, risk in risks.items()}
        scores.append(aucs | {"svm": svm_auc(contacts, infected, results, family, random), "tests": tests_each})
    return scores


def first_experiment(study):
    runs = [scores_by_frequency(seed) for seed in study.seeds("draws")]
    study.record("first_draws_without_infection", runs.count([]))
    scores = pd.DataFrame(itertools.chain(*runs)).groupby("tests")
    for tests_each, rows in scores:
        for name in ("ours", "household", "naive", "svm"):
            published = {"ours": PUBLISHED.get(tests_each), "svm": 0.5}.get(name)
            study.record_mean(f"auc_{name}_{tests_each}_tests", rows[name], published)
    study.save(plot_aucs(scores, xlabel="tests of each family in 360 days", xscale="log"), "figure_2")


def plot_aucs(scores, **labels):
    figure, (axis,) = plots.panels(width=7)
    for (name, means), colour in zip(scores.mean().items(), plots.PALETTE, strict=False):
        margins = 1.96 * scores[name].sem()
        axis.plot(means, "o-", color=colour, label=LABELS[name], markersize=4)
        axis.fill_between(means.index, means - margins, means + margins, color=colour, alpha=0.15, linewidth=0)
    axis.set(ylabel="mean AUC, with its 95% margin", **labels)
    plots.legend_above(figure)
    return figure


def wrong_priors(study):
    """The second set-up, with priors whose medians are ten times too high, or for recovery five times too low."""
    scores = []
    for seed in study.seeds("learning"):
        truth, contacts, infected, daily, _ = draw_outbreak(seed, 64, 15, 128)
        if not infected.any():
            continue
        medians = {name: np.log(2) / float(prior.rate) for name, prior in WRONG.items()}
        models = {
            "unlearnt": truth.replace(parameters=medians),
            "learnt": truth.replace(parameters=WRONG),
            "oracle": truth,
        }
        scores.append({})
        for name, model in models.items():
            run = je.trace(model, contacts, tests=daily, method="gibbs", seed=seed, progress=False)
            risk = run.infected.values.ravel()
            scores[-1] |= {f"{name}_auc": roc_auc_score(infected.ravel(), risk), f"{name}_converged": run.converged}
            scores[-1][f"{name}_brier"] = np.mean((risk - infected.ravel()) ** 2)
            for rate, true in truth.parameters.items() if name == "learnt" else ():
                low, middle, high = np.quantile(run.posterior[rate], [0.05, 0.5, 0.95])
                scores[-1][f"{rate}_log_error_before"] = abs(np.log(medians[rate] / true))
                scores[-1] |= {f"{rate}_log_error_after": abs(np.log(middle / true)), f"{rate}_held": low < true < high}
        study.say(f"outbreak {seed}: {pd.Series(scores[-1]).astype(float).round(4).to_dict()}")
    study.record("wrong_priors_outbreaks", len(scores))
    for name, values in pd.DataFrame(scores).astype(float).items():
        study.record_mean(f"wrong_priors_{name}", values)


def calibration_with_daily_tests(study):
    """Short chains rank well, but are overconfident: they are slow to move an infection between members of a pool."""
    pairs = []
    for seed in study.seeds("calibration"):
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
    """Each day's AUC, from the tests so far, over the draws in which someone is infected on that day."""
    days, daily_scores, scores = list(range(15, 128, 8)), [], []
    for seed in study.seeds("draws"):
        truth, contacts, infected, daily, family = draw_outbreak(seed, 64, 15, 128)
        if not infected[days].any():
            continue
        results = daily.table["result"].to_numpy().reshape(128, -1)
        runs = {
            "ours": je.trace(UNKNOWN, contacts, tests=daily, ordered=ORDER, **QUICK),
            "oracle": je.trace(truth, contacts, tests=daily, **QUICK),
        }
        risks = {name: run.as_known(days, draws=20).values for name, run in runs.items()}
        risks["naive"] = latest(results, family)[days]
        svm = svm_auc(contacts, infected, results, family, np.random.default_rng(seed))
        aucs = {name: roc_auc_score(infected[days].ravel(), risk.ravel()) for name, risk in risks.items()}
        scores.append(aucs | {"svm": svm})
        for row in np.flatnonzero(infected[days].any(axis=1)):
            aucs = {name: roc_auc_score(infected[days[row]], risk[row]) for name, risk in risks.items()}
            daily_scores.append(aucs | {"day": days[row] + 1})
    study.record("second_draws_without_infection", study.options.draws - len(scores))
    for name, values in pd.DataFrame(scores).items():
        study.record_mean(f"on_the_day_auc_{name}", values, {"ours": "near 1, then falling", "svm": 0.5}.get(name))
    by_day = pd.DataFrame(daily_scores)
    for name, rows in (("to_day_40", by_day["day"] <= 40), ("from_day_104", by_day["day"] >= 104)):
        study.record_mean(f"on_the_day_auc_{name}", by_day["ours"][rows])
    study.save(plot_aucs(by_day.groupby("day"), xlabel="day"), "figure_3")


if __name__ == "__main__":
    with Study(__doc__, draws=20, learning=6, calibration=20, outbreaks=10, households=1) as study:
        if study.options.draws:
            first_experiment(study)
            second_experiment(study)
        if study.options.learning:
            wrong_priors(study)
        if study.options.calibration:
            calibration_with_daily_tests(study)
        if study.options.outbreaks:
            pools_real.networks(study)
        if study.options.households:
            pools_real.households(study)
