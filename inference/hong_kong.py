"""The households of the 2008 Hong Kong influenza trial (Cowling et al.), for han_people.py and gholamalian_pools.py."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from sklearn.metrics import roc_auc_score

import jaxepi as je

SYMPTOMS = ["fever", "headache", "sthroat", "cough", "pmuscle", "rnose", "phlegm"]
DAYS = 10


def households(study):
    """Contacts, diaries and PCR results by diary day, or None without the data. Member 0 is the index case."""
    paths = [
        study.data(f"hongkong_npi/{name}.csv", "Cowling et al., the Hong Kong NPI study")
        for name in ("symptomday_d", "home_pcr", "hchar_h")
    ]
    if None in paths:
        return None
    diary, pcr, homes = map(pd.read_csv, paths)
    for table in (diary, pcr):
        table["person"] = table["hhID"].astype(str) + "-" + table["member"].astype(str)
    diary["fever"] = (diary["bodytemp"] >= 37.8).astype(float).where(diary["bodytemp"].notna())
    visits = homes.set_index("hhID")[["v1_day", "v2_day", "v3_day"]].set_axis([1, 2, 3], axis=1)
    time = visits.sub(visits[1], axis=0).rename_axis(columns="visit").stack().rename("time")
    pcr = pcr.join(time, on=["hhID", "visit"]).dropna(subset=["PCR", "time"])
    pcr = pcr[pcr["person"].isin(diary["person"]) & (pcr["time"] < DAYS)].astype({"time": int, "PCR": int})
    people = diary.drop_duplicates("person")
    contacts = je.Contacts.from_arrays(list(people["person"]), DAYS, [], [], []).with_groups(
        dict(zip(people["person"], people["hhID"], strict=True))
    )
    return contacts, diary.rename(columns={"day": "time"}), pcr


def model(contacts, **options):
    """SEIR within households. Symptoms outlast the virus, so the recovered have their own chances of them."""
    disease = je.Disease(
        je.Infection("S", "E", by="I", rate="beta", channel="group"),
        je.Infection("S", "E", rate="outside", channel="outside"),
        *je.catalogue.seir().flows[1:],
        recovered="R",
        symptomatic="I",
    )
    rates = {
        "beta_per_contact": dist.Gamma(2.0, 50.0),
        "outside": dist.Gamma(1.0, 500.0),
        "sigma": dist.Gamma(8.0, 10.0),
        "gamma": dist.Gamma(8.0, 32.0),
    }
    chances = {("S", "E"): dist.Beta(1.0, 10.0), "I": dist.Beta(3.0, 3.0), "R": dist.Beta(1.0, 5.0)}
    index = np.array([person.endswith("-0") for person in contacts.people])
    initial = {"I": np.where(index, 0.95, 0.05), "E": np.where(index, 0.01, 0.04)}
    return je.PeopleModel(
        disease, parameters=rates, initial=initial, symptoms=dict.fromkeys(SYMPTOMS, chances), **options
    )


def record_auc(study, key, swabs, score):
    """The AUC, with a 95% interval from a bootstrap over households."""
    truth, score, random = swabs["PCR"].to_numpy(), np.asarray(score), np.random.default_rng(0)
    home = pd.factorize(swabs["hhID"])[0]
    resampled = [
        roc_auc_score(
            truth,
            score,
            sample_weight=np.bincount(random.choice(home.max() + 1, home.max() + 1), minlength=home.max() + 1)[home],
        )
        for _ in range(300)
    ]
    study.record(key, roc_auc_score(truth, score))
    for end, value in zip(("low", "high"), np.quantile(resampled, [0.025, 0.975]), strict=True):
        study.record(f"{key}_{end}", value)


def at_swabs(by_person, swabs):
    return by_person.to_pandas().stack().loc[list(zip(swabs["time"], swabs["person"], strict=True))].to_numpy()


def diaries_predict_pcr(study):
    if (data := households(study)) is None:
        return
    contacts, diary, pcr = data
    fit = je.fit_diaries(model(contacts), contacts, diary[["time", "person", *SYMPTOMS]], method="em", iterations=400)
    swabs = pcr[pcr["member"] > 0]
    record_auc(study, "hong_kong_auc", swabs, at_swabs(fit.probabilities.sel(compartment="I"), swabs))
    counted = swabs.merge(diary, how="left", on=["time", "person"])[SYMPTOMS].sum(axis=1)
    record_auc(study, "hong_kong_symptom_count_auc", swabs, counted)
