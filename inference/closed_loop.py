"""A trial of testing rules against person-level outbreaks, run by ubaru_testing.py.

SEIR with R0 2, five seeds and 60 days. Each day 3% of people get a test (sensitivity 0.85, specificity 0.99). Results
come the next day, and a positive person is then isolated for ten days. Half of the infectious show symptoms; every rule
knows of them, and they too are isolated from the next day. A positive pool isolates no one. All rules face the same
random numbers, and look back 12 days. The rule ``learnt`` is what a user would run: the ``seir`` preset through
``trace(...).allocate(...)``, told no rate, and learning them afresh each week. The other model-based rules are kernels
that know the true rates.
"""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import jaxepi as je

DISEASE = je.Disease(
    je.Infection("S", "E", by=("I", "A"), rate="beta"),
    je.Transition("E", {"I": 0.5, "A": 0.5}, "sigma"),
    je.Transition("I", "R", "gamma"),
    je.Transition("A", "R", "gamma"),
    symptomatic="I",
)
RULES = ("none", "random", "contact_counting", "paper", "mean_field", "pools")
DAYS, WINDOW, ISOLATION, LARGEST_POOL, GAMMA = 60, 12, 10, 8, 1 / 5
advance = jax.jit(je.kernels.step_people)
diffuse = jax.jit(je.kernels.diffusion_filter, static_argnums=2)


def rate_for_r0(contacts, r0=2.0):
    """The per-contact hazard at which a random first case infects r0 others."""
    total = np.zeros((len(contacts.people),) * 2, np.float32)
    stay = 1 - np.exp(-GAMMA)
    random = np.random.default_rng(0)
    exposures = []
    for _ in range(60):
        total[:], first_day = 0, random.integers(DAYS)
        for day in range(first_day, first_day + 1 + int(np.log1p(-(len(exposures) + 0.5) / 60) / np.log1p(-stay))):
            first, second, weight = contacts.on(day % DAYS)
            np.add.at(total, (np.minimum(first, second), np.maximum(first, second)), weight)
        exposures.append(total[total > 0])
    pooled = np.concatenate(exposures)
    return scipy.optimize.brentq(lambda rate: -2 * np.expm1(-rate * pooled).sum() / 60 / len(total) - r0, 1e-6, 1e3)


class Nurse:
    """Chooses tests from the records of the last days, through the public workflow."""

    def __init__(self, contacts, budget):
        self.contacts, self.budget, self.names = contacts.repeated(2 * DAYS), budget, np.array(contacts.people)

    def priorities(self, day, tests, ill, present):
        # The log is run twice, and the outbreak falls in the second run, so that even the first window is full.
        first = day - WINDOW
        log = replace(self.contacts, first_day=-DAYS).between(first, day - 1)
        away_on, away = np.nonzero(~present[:day])
        log = log.with_absences(pd.DataFrame({"person": self.names[away], "from": away_on, "to": away_on}))
        # Results that say nothing stand for the days before the first, so that all windows share their programs.
        rows = [(when, self.names[0], "inconclusive") for when in range(first, 0) for _ in range(self.budget)]
        rows += [(when, self.names[pool[0]], str(result)) for when, pool, result in tests if when >= first]
        cases = np.flatnonzero(ill[:day].any(axis=0) & ~ill[: max(first + 1, 0)].any(axis=0))
        records = {
            "tests": pd.DataFrame(rows, columns=["time", "person", "result"]).assign(reason="routine"),
            "onsets": pd.DataFrame({"person": self.names[cases], "onset": ill[:, cases].argmax(axis=0)}),
        }
        if day % 7 == 1:
            preset = je.read_people_model("seir", contacts=log, **records)
            posterior = je.trace(preset, log, method="mean-field", draws=10, **records).posterior.median()
            self.model = self.at(preset, {name: float(value) for name, value in posterior.items()})
        chosen = je.trace(self.model, log, method="mean-field", **records).allocate(3 * self.budget)["person"]
        score = np.zeros(len(self.names))
        score[[log.positions[str(person)] for person in chosen]] = np.arange(len(chosen), 0, -1)
        return score

    @staticmethod
    def at(preset, learnt):
        assay = je.Assay(learnt.pop("infection_sensitivity"), learnt.pop("infection_specificity"))
        return preset.replace(initial={"infected": learnt.pop("initial_infected")}, assays=assay, parameters=learnt)


class Trial:
    def __init__(self, contacts):
        self.contacts, self.people = contacts, len(contacts.people)
        self.budget = round(0.03 * self.people)
        # The rules believe in a trace of importation, so that no surprise is impossible to them.
        rates = {"beta_per_contact": rate_for_r0(contacts), "sigma": 1 / 3, "gamma": GAMMA, "outside": 1e-5}
        model = je.PeopleModel(
            DISEASE.with_channels(outside="outside"),
            parameters=rates,
            initial={"E": 5 / self.people},
            symptoms={"ill": {"I": 0.999, "rest": 1e-6}},
        )
        self.arrays = jax.device_put(model.arrays(contacts, diffusion={"S": 0.1, "E": 0.1, "A": 0.25, "I": 0.25}))
        self.parameters, self.truth = self.arrays.at(), self.arrays.at(outside=0.0)
        self.steps = self.arrays.euler_steps(self.parameters)

    def infections(self, rule, seed):
        people, luck = self.people, np.random.default_rng(seed)
        state, random = np.zeros(people, np.int8), np.random.default_rng([seed, 1])
        state[luck.choice(people, 5, replace=False)] = 1
        present = np.ones((DAYS + ISOLATION + 1, people), bool)
        ill = np.zeros((DAYS, people), bool)
        found = np.full(people, -99)
        tests = []
        belief, nurse = self.parameters.initial, Nurse(self.contacts, self.budget)
        for day in range(DAYS):
            move, error = luck.random((2, people), np.float32)
            if not np.isin(state, (1, 2, 3)).any():
                break
            free = np.flatnonzero(present[day])
            if rule == "learnt" and day:
                score = nurse.priorities(day, tests, ill, present)
            else:
                score, belief = self.score(rule, day, tests, ill, present, found, belief, random)
            score = score[free] + 1e-9 * random.random(len(free))
            pools = (
                je.kernels.choose_pools(score.clip(0, 1), self.budget, 0.85, 0.01, LARGEST_POOL)
                if rule == "pools"
                else np.argsort(-score, kind="stable")[: self.budget, None]
            )
            ill[day] = state == 2
            caught = ill[day] & ~ill[:day].any(axis=0)
            for pool in (free[pool] for pool in pools if rule != "none"):
                positive = error[pool[0]] < (0.85 if np.isin(state[pool], (2, 3)).any() else 0.01)
                tests.append((day, pool, int(positive)))
                caught[pool] |= positive and len(pool) == 1
            present[day + 1 : day + 1 + ISOLATION, caught], found[caught] = False, day
            state = np.asarray(advance(self.arrays.isolating(~present[:DAYS]), self.truth, day, state, move))
        return int(np.sum(state > 0))

    def score(self, rule, day, tests, ill, present, found, belief, random):
        """Each person's priority this morning, and the belief with which tomorrow's window starts."""
        if rule in ("none", "random") or day == 0:
            return 1e-3 * random.random(self.people) + 5 / self.people, belief
        if rule == "contact_counting":
            known, score = found >= day - ISOLATION, np.zeros(self.people)
            for earlier in range(max(day - 7, 0), day):
                first, second, weight = self.contacts.on(earlier)
                met = weight * present[earlier, first] * present[earlier, second]
                score += np.bincount(np.r_[first, second], np.tile(met, 2) * known[np.r_[second, first]], self.people)
            return score, belief
        first = max(day - WINDOW, 0)
        recent = [(when - first, pool, result) for when, pool, result in tests if when >= first]
        symptoms = np.where(np.arange(first, first + WINDOW)[:, None] < day, ill[first : first + WINDOW], -1)[:, None]
        window = self.arrays.isolating(~present[:DAYS]).window(first, symptoms, recent, (self.budget, LARGEST_POOL))
        parameters = self.parameters._replace(initial=belief)
        beliefs = jax.device_get(
            diffuse(window, parameters, self.steps)
            if rule == "paper"
            else je.kernels.mean_field_smoother(window, parameters)
        )
        today = beliefs.tomorrow if day >= WINDOW else beliefs.predicted[day]
        belief = beliefs.predicted[1] if day >= WINDOW else belief
        if rule != "paper":
            return today[2] + today[3], belief
        variance = je.kernels.risk_moments(window, parameters, beliefs, day - first - 1, diffusing=True).variance
        return beliefs.probabilities[day - first - 1, 1:4].sum(axis=0) ** 2 + np.asarray(variance), belief
