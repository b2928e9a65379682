"""Pooled tests on SocioPatterns networks and in the Hong Kong households, run by gholamalian_pools.py."""

import itertools

import hong_kong
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_predict

import jaxepi as je

NETWORKS = {
    "hospital": "hospital_lyon_contacts.dat.gz",
    "workplace": "workplace_InVS_tij.dat.zip",
    "school": "primaryschool.csv.gz",
}


def read_network(study, name):
    path = study.data(f"sociopatterns/{NETWORKS[name]}", "the SocioPatterns collaboration")
    return path and je.read_contacts(path, days=60)


def networks(study):
    """SIS at about 5% prevalence, half of it from contacts. Random pools of four are tested twice a week."""
    for name in ("hospital", "workplace"):
        if (contacts := read_network(study, name)) is None:
            continue
        daily_weight = 2 * contacts.to_frame()["weight"].sum() / 60 / len(contacts.people)
        rates = {"beta_per_contact": 0.085 / daily_weight, "outside": 0.0045, "gamma": 1 / 6}
        truth = je.PeopleModel(
            je.catalogue.sis().with_channels(outside="outside"), parameters=rates, initial={"I": 0.05}
        )
        scores, days = [], [day for day in range(60) if day % 7 in (0, 3)]
        for seed in range(study.options.seed, study.options.seed + study.options.outbreaks):
            pool = np.random.default_rng(seed).permutation(len(contacts.people)) // 4
            rows = [
                (day, person, number)
                for day, (person, number) in itertools.product(days, zip(contacts.people, pool, strict=True))
            ]
            outbreak = je.simulate_people(truth, contacts, seed=seed)
            tests = outbreak.tests(pd.DataFrame(rows, columns=["time", "person", "pool"]))
            infected = outbreak.infected.values
            ours = je.trace(
                je.read_people_model("sis", contacts=contacts, tests=tests),
                contacts,
                tests=tests,
                method="gibbs",
                chains=2,
                draws=200,
            )
            naive = (
                tests.to_frame()
                .assign(result=lambda f: f["result"] == "positive")
                .pivot(index="time", columns="person", values="result")
            )
            naive = (naive * 1.0).reindex(index=contacts.dates, columns=contacts.people).ffill()
            scores.append(
                [infected.mean(), *(roc_auc_score(infected.ravel(), np.ravel(risk)) for risk in (ours.infected, naive))]
            )
        for label, values in zip(("prevalence", "auc", "naive_auc"), np.transpose(scores), strict=True):
            study.record_mean(f"{name}_{label}", values)


def households(study):
    """Predict the contacts' PCR results at the second visit. Nothing later than that visit is used."""
    if (data := hong_kong.households(study)) is None:
        return
    contacts, diary, pcr = data
    hidden = pcr[(pcr["visit"] == 2) & (pcr["member"] > 0)].reset_index(drop=True)
    second = hidden.groupby("hhID")["time"].first()
    diary = diary[diary["time"] <= diary["hhID"].map(second)]
    first = pcr[pcr["visit"] == 1].rename(columns={"PCR": "result"})[["time", "person", "result"]]
    pooled = hidden.assign(result=hidden.groupby("hhID")["PCR"].transform("max"), pool=hidden["hhID"])[
        ["time", "person", "result", "pool"]
    ]
    # The pool is made from the very results that are predicted, so it adds no error of its own. It takes the model's
    # second kind of test to say so.
    assays = {
        "infection": je.Assay(dist.Beta(18.0, 2.0), dist.Beta(99.0, 1.0)),
        "recovery": je.Assay(0.999, 0.999, detects="I"),
    }
    model = hong_kong.model(contacts, assays=assays)
    features = regression_features(hidden, diary, first)
    for label, tests in (("symptoms", first), ("pooled", pd.concat([first, pooled.assign(kind="recovery")]))):
        result = je.trace(
            model,
            contacts,
            tests=tests,
            symptoms=diary[["time", "person", *hong_kong.SYMPTOMS]],
            method="gibbs",
            chains=2,
            draws=300,
        )
        hong_kong.record_auc(
            study,
            f"hong_kong_{label}_auc",
            hidden,
            hong_kong.at_swabs(result.probabilities.sel(compartment="I"), hidden),
        )
        given = features.assign(pool=pooled["result"]) if label == "pooled" else features
        score = cross_val_predict(
            LogisticRegression(max_iter=1000),
            given,
            hidden["PCR"],
            groups=hidden["hhID"],
            cv=GroupKFold(10),
            method="decision_function",
        )
        hong_kong.record_auc(study, f"hong_kong_{label}_regression_auc", hidden, score)


def regression_features(hidden, diary, first):
    """Each symptom on the day and on average before it, the first PCR result, and the household's size."""
    today = hidden.merge(diary, how="left", on=["time", "person"])[hong_kong.SYMPTOMS]
    so_far = diary.groupby("person")[hong_kong.SYMPTOMS].mean().reindex(hidden["person"]).reset_index(drop=True)
    more = {
        "first": hidden["person"].map(first.set_index("person")["result"]),
        "size": hidden.groupby("hhID")["PCR"].transform("size"),
    }
    return today.join(so_far, rsuffix="_so_far").assign(**more).fillna(0)
