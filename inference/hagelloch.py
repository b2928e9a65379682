"""Who infected whom with measles in Hagelloch, 1861, from onsets, homes and school classes.

``trace`` is told a generation time of 11 days with an sd of 2.5, and learns the rates. The published sources are
Oesterle's (1992) reconstruction from Pfeilsticker's records, and not observations. The rival picks the earlier case
with the highest normal density of that serial interval, times 100 for a shared home and 10 for a shared class.
"""

import numpy as np
import pandas as pd
import scipy.stats
from study import Study

import jaxepi as je

GENERATION_TIME = (11.0, 2.5)


def by_trace(study, children):
    homes = [(child, home, "home") for child, home in children["family_ID"].items()]
    classes = [(child, number, "class") for child, number in children["class"].items() if number]
    village = [(child, "Hagelloch", "village") for child in children.index]
    onsets = children["onset"].rename_axis("person").reset_index()
    first, last = onsets["onset"].min() - pd.Timedelta(days=GENERATION_TIME[0]), onsets["onset"].max()
    contacts = je.Contacts.from_groups(homes + classes + village, first, last)
    model = je.read_people_model("seir", contacts=contacts, onsets=onsets, generation_time=GENERATION_TIME)
    result = je.trace(model, contacts, onsets=onsets, method="gibbs", seed=study.options.seed)
    study.say(str(result.verdict))
    study.record("converged", result.converged)
    for kind in ("home", "class", "village"):
        study.record(f"{kind}_hazard", result.posterior[f"{kind}_per_contact"].median())
    return result.sources().drop_duplicates("person").set_index("person")


def by_rule(children):
    def shared(column):
        values = children[column].to_numpy()
        return (values[:, None] == values) & (values > 0)

    day = (children["onset"] - children["onset"].min()).dt.days.to_numpy()
    gap = day[:, None] - day
    weight = scipy.stats.norm.pdf(gap, *GENERATION_TIME) * (gap > 0)
    weight *= np.where(shared("family_ID"), 100, 1) * np.where(shared("class"), 10, 1)
    return pd.Series(children.index[weight.argmax(axis=1)], children.index)


if __name__ == "__main__":
    with Study(__doc__) as study:
        if path := study.data("hagelloch/measles_1861.csv", "the R package outbreaks"):
            children = pd.read_csv(path, index_col="case_ID")
            children["onset"] = pd.to_datetime(children["date_of_prodrome"])
            published = children["infector"].dropna()
            ours = by_trace(study, children).reindex(published.index)
            study.record("children", len(published))
            study.record("matched", (ours["source"] == published).sum())
            study.record("matches_expected", ours["probability"].sum())
            study.record("matched_by_rule", (by_rule(children)[published.index] == published).sum())
