"""``trace`` with its defaults, on outbreaks in a school from a simulator that shares no code with the model.

300 pupils in 12 classes, for six weeks from a Monday. Classes meet on weekdays, and friends on half of all days. On
Mondays those present are pooled in fives. Pupils who feel ill, from the infection or from something else, are tested
singly on school days, and a positive test sends them home for a week. ``trace`` gets the classes, the friends'
meetings, the weekends, the absences and the results. It is not told why anyone was tested, or any rate.

The second setting breaks the model's assumptions: stages are nearly fixed and of other lengths, infectiousness peaks
early and fades, and it differs widely between pupils.
"""

import time

import numpy as np
import pandas as pd
import plots
import scipy.stats
from sklearn.metrics import roc_auc_score
from study import Study

import jaxepi as je

PUPILS, CLASS_SIZE, POOL_SIZE, DAYS, DAYS_AT_HOME = 300, 25, 5, 42, 7
DATES = pd.date_range("2024-09-09", periods=DAYS)
IN_CLASS, WITH_FRIEND, OUTSIDE = 0.013, 0.07, 0.001
SENSITIVITY, SPECIFICITY, FEELS_ILL, OTHER_ILLNESS = 0.85, 0.998, 0.25, 0.002
BINS = [0, 0.01, 0.03, 0.1, 0.3, 0.6, 1]


class School:
    """One outbreak, and what the nurse wrote down."""

    def __init__(self, seed, as_assumed):
        self.random = random = np.random.default_rng(seed)
        self.classes = np.arange(PUPILS) // CLASS_SIZE
        self.friends = self.friendships()
        if as_assumed:
            self.latent, self.infectious = random.geometric(0.28, PUPILS), random.geometric(0.155, PUPILS)
            self.strength, self.fading = np.ones(PUPILS), 0.0
        else:
            self.latent, self.infectious = random.integers(1, 4, PUPILS), random.integers(7, 11, PUPILS)
            self.strength, self.fading = 2.2 * random.gamma(0.5, 2, PUPILS), 0.3
        self.caught = np.full(PUPILS, np.inf)
        self.caught[random.choice(PUPILS, 5, replace=False)] = 0
        self.back = np.zeros(PUPILS, int)
        self.meetings, self.tests, self.absences = [], [], []
        self.infected = np.array([self.live_through(day) for day in range(DAYS)])

    def friendships(self):
        """Each pupil picks one friend in their class, and one anywhere."""
        near = self.classes * CLASS_SIZE + self.random.integers(CLASS_SIZE, size=PUPILS)
        picked = np.r_[near, self.random.integers(PUPILS, size=PUPILS)]
        pairs = np.unique(np.sort(np.c_[np.tile(np.arange(PUPILS), 2), picked], axis=1), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]

    def live_through(self, day):
        """Test, meet and infect. Gives who was infected on that day."""
        age = day - self.caught - self.latent
        shedding = (age >= 0) & (age < self.infectious)
        infected = (day >= self.caught) & (age < self.infectious)
        present, school_day = self.back <= day, day % 7 < 5
        if school_day:
            self.test(day, present, shedding)
        force = shedding * present * self.strength * np.exp(-self.fading * age.clip(0))
        met = self.friends[present[self.friends].all(axis=1) & (self.random.random(len(self.friends)) < 0.5)]
        self.meetings += [(DATES[day], *pair) for pair in met]
        hazard = OUTSIDE + WITH_FRIEND * np.bincount(met.ravel(), force[met[:, ::-1].ravel()], PUPILS)
        hazard += school_day * present * IN_CLASS * np.bincount(self.classes, force)[self.classes]
        self.caught[np.isinf(self.caught) & (self.random.exponential(size=PUPILS) < hazard)] = day + 1
        return infected

    def test(self, day, present, shedding):
        def result(pupils):
            return int(self.random.random() < (SENSITIVITY if shedding[pupils].any() else 1 - SPECIFICITY))

        for number in range(PUPILS // POOL_SIZE if day % 7 == 0 else 0):
            pool = np.flatnonzero(present & (np.arange(PUPILS) // POOL_SIZE == number))
            found = result(pool)
            self.tests += [(DATES[day], pupil, f"pool {number}", found) for pupil in pool]
        ill = self.random.random(PUPILS) < np.where(shedding, FEELS_ILL, OTHER_ILLNESS)
        for pupil in np.flatnonzero(ill & present):
            self.tests.append((DATES[day], pupil, "", result([pupil])))
            if self.tests[-1][-1]:
                self.back[pupil] = day + 1 + DAYS_AT_HOME
                self.absences.append((pupil, DATES[day] + pd.Timedelta(days=1), DATES[day] + pd.Timedelta(days=7)))

    def records(self):
        classes = pd.DataFrame({"person": range(PUPILS), "group": self.classes, "kind": "class"})
        meetings = pd.DataFrame(self.meetings, columns=["time", "person_a", "person_b"])
        contacts = (
            je.read_contacts(meetings, groups=classes)
            .with_closures({"class": "Sat,Sun"})
            .with_absences(pd.DataFrame(self.absences, columns=["person", "from", "to"]))
        )
        return contacts, pd.DataFrame(self.tests, columns=["time", "person", "pool", "result"])


def traced(seed, as_assumed):
    """Whether the run converged, its time, and for each pupil and day the truth, our risk, and a positive test."""
    school = School(seed, as_assumed)
    contacts, tests = school.records()
    started = time.perf_counter()
    result = je.trace(je.read_people_model("seir", contacts=contacts, tests=tests), contacts, tests=tests)
    risk = result.infected.to_pandas().rename(columns=int).sort_index(axis=1).to_numpy()
    singles = tests[(tests["pool"] == "") & (tests["result"] == 1)]
    positive = np.zeros((DAYS, PUPILS), bool)
    positive[DATES.get_indexer(singles["time"]), singles["person"]] = True
    columns = {"infected": school.infected, "risk": risk, "positive": positive}
    rows = pd.DataFrame({name: values.ravel() for name, values in columns.items()}).assign(seed=seed)
    return result.converged, time.perf_counter() - started, rows


def score(study, name, axis):
    seeds = range(study.options.seed, study.options.seed + study.options.outbreaks)
    converged, seconds, rows = zip(*(traced(seed, name == "as_assumed") for seed in seeds), strict=True)
    rows = pd.concat(rows)
    positives, others = rows[rows["positive"]], rows[~rows["positive"]]
    study.record(f"{name}_converged", np.mean(converged))
    study.record(f"{name}_seconds", np.median(seconds))
    study.record(f"{name}_positives", len(positives))
    study.record(f"{name}_positives_infected", positives["infected"].mean())
    study.record(f"{name}_positives_given", positives["risk"].mean())
    study.record(f"{name}_others_auc", roc_auc_score(others["infected"], others["risk"]))
    study.record(f"{name}_others_brier", np.mean((others["risk"] - others["infected"]) ** 2))
    study.record(f"{name}_prevalence_brier", others["infected"].var())
    for edges, own in others.groupby(pd.cut(others["risk"], BINS, include_lowest=True), observed=True):
        # The days of one outbreak are far from independent, so the margin is over outbreaks.
        excess = (own["infected"] - own["risk"]).groupby(own["seed"]).sum()
        margin = scipy.stats.t.ppf(0.975, len(excess) - 1) * excess.sem() * len(excess) / len(own)
        for label, value in (("given", own["risk"].mean()), ("infected", own["infected"].mean()), ("margin", margin)):
            study.record(f"{name}_up_to_{edges.right:g}_{label}", value)
        axis.errorbar(own["risk"].mean(), own["infected"].mean(), margin, fmt="o", color=plots.BLUE)
    axis.plot([0, 1], [0, 1], color=plots.GREY)
    axis.set(title=name.replace("_", " "), xlabel="probability given", ylabel="share infected")


if __name__ == "__main__":
    with Study(__doc__, outbreaks=3) as study:
        figure, axes = plots.panels(2, columns=2)
        for name, axis in zip(("as_assumed", "not_as_assumed"), axes, strict=True):
            score(study, name, axis)
        study.save(figure, "calibration")
