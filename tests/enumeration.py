"""The exact posterior of a few people, by a chain over their joint state. It shares no code with the library."""

import itertools

import numpy as np


def exact_marginals(states, initial, meetings, homes, rates, tests, accuracy=(0.9, 0.05), linear=False, **records):
    """By day, compartment and person. ``states`` is "SI" for SIS, "SIR" or "SEIR"; a test is (day, members, result).

    The records are ``days``, ``protection`` by person, ``onsets`` as days by person, and ``asked``, which says by day
    and person whether illness may have prompted a test, or None.
    """
    people = len(initial)
    joint = np.array(list(itertools.product(range(len(states)), repeat=people)))
    ill = joint == states.index("I")
    leaving = {"E": rates.get("sigma"), "I": rates["gamma"], "R": 0}

    def matrix(day):
        hazard = np.full(joint.shape, rates["outside"])
        pairs = [(a, b, rates["beta_per_contact"] * w) for t, a, b, w in meetings if t == day]
        pairs += [(a, b, rates["home_per_contact"]) for home in homes for a, b in itertools.combinations(home, 2)]
        for a, b, rate in pairs:
            hazard[:, a] += rate * ill[:, b]
            hazard[:, b] += rate * ill[:, a]
        hazard *= 1 - np.array(records.get("protection", 0))
        for index, name in enumerate(states[1:], start=1):
            hazard[joint == index] = leaving[name]
        stay = np.exp(-hazard)[:, None]
        moves = stay * (joint[:, None] == joint) + (1 - stay) * ((joint[:, None] + 1) % len(states) == joint)
        if "onsets" in records:
            listed = np.array([records["onsets"].get(person) == day + 1 for person in range(people)])
            chance = rates["onset_listed"] * (~ill[:, None] & ill)
            moves *= np.where(listed, chance, 1 - chance)
        return moves.prod(axis=2)

    def seen(day):
        likelihood = np.ones(len(joint))
        for _, members, result in (test for test in tests if test[0] == day):
            share = ill[:, members].mean(axis=1) if linear else ill[:, members].any(axis=1)
            positive = accuracy[1] + (accuracy[0] - accuracy[1]) * share
            likelihood *= positive if result else 1 - positive
        for person in range(people) if "asked" in records else ():
            spared = (1 - rates["tested_anyway"]) * (1 - rates["tested_if_ill"] * ill[:, person])
            likelihood *= {True: 1 - spared, False: spared, None: 1}[records["asked"](day, person)]
        return likelihood

    days = records.get("days") or max(row[0] for row in [*meetings, *tests]) + 1
    forward = [np.where(ill, initial, np.where(joint == 0, 1 - np.array(initial), 0)).prod(axis=1) * seen(0)]
    backward = [np.ones(len(joint))]
    for day in range(1, days):
        forward.append(forward[-1] @ matrix(day - 1) * seen(day))
        backward.insert(0, matrix(days - day - 1) @ (backward[0] * seen(days - day)))
    posterior = np.array(forward) * backward / forward[-1].sum()
    return np.stack([posterior @ (joint == index) for index in range(len(states))], axis=1)
