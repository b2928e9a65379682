"""Gibbs sweeps, polynomial chaos and ranking, each beside a forward simulation or a plain loop.

A forward simulation is the compiled kernel alone, on data already on the device. Effective samples are of the infected
person-days, at known rates. The NumPy sampler is too slow to run until its effective size can be estimated, so it is
timed over a few sweeps, and credited with the effective samples a sweep of the same single-site kernel in JAX.
"""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
from timing import best_seconds, in_fresh_process, run, seconds

import jaxepi as je
from jaxepi.inference.people import histories
from jaxepi.inference.people.neighbour_chaos import expand_responses
from jaxepi.models.people.simulation import simulate_states
from jaxepi.workflows.people.approximate_tracing import _beliefs
from jaxepi.workflows.people.binding import bind_people

RATES = {"outside": 0.001, "beta_per_contact": 0.0025, "family_per_contact": 0.004, "gamma": 0.3}
SIS = je.PeopleModel(
    je.catalogue.sis().with_channels(outside="outside", group="family"),
    parameters=RATES,
    assays=je.Assay(0.9, 0.98, "linear"),
)
SEIR = je.PeopleModel(
    je.catalogue.seir().with_channels(outside="outside"),
    parameters={"beta_per_contact": 0.04, "sigma": 1 / 3, "gamma": 0.2, "outside": 1e-4},
    initial={"E": 0.005},
)
sweep = jax.jit(histories.sweep, static_argnums=4)


def families(people, days, contacts_per_day=10):
    """Families of four, each tested daily as a pool."""
    contacts = je.graphs.random_daily(people, days=days, contacts_per_day=contacts_per_day)
    contacts = contacts.with_groups({person: person // 4 for person in range(people)})
    schedule = pd.DataFrame(itertools.product(range(days), range(people // 4)), columns=["time", "group"])
    return contacts, je.simulate_people(SIS, contacts).tests(schedule)


def forward_seconds(model, contacts):
    bound = bind_people(model, contacts)
    with jax.enable_x64():
        parameters, around = jax.device_put((bound.joint.sample_setting(), bound.around))
        return best_seconds(simulate_states, jax.random.key(0), bound.joint.disease, parameters, around, repeats=3)


def gibbs(contacts, tests, **options):
    return je.trace(SIS, contacts, tests=tests, method="gibbs", chains=1, progress=False, **options)


def sweep_seconds(contacts, tests):
    finished = gibbs(contacts, tests, warmup=0, draws=10)._run
    with jax.enable_x64():
        arguments = jax.device_put((finished.data, finished.bound.joint.sample_setting(), finished.states[0].histories))
        return best_seconds(sweep, jax.random.key(0), *arguments, False, repeats=3)


def numpy_sweep(state, hazards, results, random):
    """The paper's single-site update, corrected. ``hazards[day, a, b]`` is what an infected b passes to a."""
    stay = np.exp(-RATES["gamma"])

    def moves(day, people):
        ill_next = np.where(state[day, people], stay, -np.expm1(-RATES["outside"] - hazards[day, people] @ state[day]))
        return np.where(state[day + 1, people], ill_next, 1 - ill_next).prod()

    for day, person in itertools.product(range(1, len(state)), range(state.shape[1])):
        affected = np.append(np.flatnonzero(hazards[day, person]), person)
        family = person // 4
        weights = []
        for value in (0, 1):
            state[day, person] = value
            positive = 0.02 + 0.88 * state[day, 4 * family : 4 * family + 4].sum() / 4
            weight = moves(day - 1, person) * (positive if results[day, family] else 1 - positive)
            weights.append(weight * moves(day, affected) if day + 1 < len(state) else weight)
        state[day, person] = random.random() * sum(weights) < weights[1]


def pools():
    contacts, tests = families(100, 360)
    ours, forward = sweep_seconds(contacts, tests), forward_seconds(SIS, contacts)
    print(f"100 x 360: a sweep {1e3 * ours:.1f} ms, a simulation {1e3 * forward:.2f} ms, {ours / forward:.1f}x")
    hazards = np.tile(RATES["family_per_contact"] * (np.kron(np.eye(25), np.ones((4, 4))) - np.eye(100)), (360, 1, 1))
    for day in range(360):
        first, second, weight = contacts.on(day)
        hazards[day, np.r_[first, second], np.r_[second, first]] += RATES["beta_per_contact"] * np.tile(weight, 2)
    results = tests.table["result"].to_numpy().reshape(360, -1)
    plain = best_seconds(numpy_sweep, np.zeros((360, 100)), hazards, results, np.random.default_rng(0), repeats=2)
    gibbs(contacts, tests, warmup=0, draws=10)
    time, whole = seconds(lambda: gibbs(contacts, tests, warmup=50, draws=400))
    single = gibbs(contacts, tests, warmup=100, draws=1000, kernel="single_site")
    ess, single_ess = (run.summary.loc["infected_days", "ess_bulk"] for run in (whole, single))
    theirs = single_ess / 1000 / plain
    print(
        f"Effective samples a second: {ess / time:.1f} ({ess / 400:.2f} a sweep); NumPy {theirs:.3f} "
        f"({single_ess / 1000:.3f} a sweep of {plain:.2f} s); {ess / time / theirs:.0f}x"
    )


def large_sweep(people, contacts_per_day):
    return {"seconds": sweep_seconds(*families(people, 60, contacts_per_day))}


def scale():
    for people, contacts_per_day in ((1000, 10), (10_000, 10), (10_000, 20)):
        figures = in_fresh_process(large_sweep, people, contacts_per_day)
        print(
            f"{people:,} x 60 days, {contacts_per_day} contacts a day: a sweep {figures['seconds']:.3f} s, "
            f"{figures['gigabytes']:.1f} GB"
        )


def chaos():
    """Degree 3 in 5 contacts, from each contact's samples to the variance. chaospy does 10 people, scaled up."""
    import chaospy

    responses, samples = je.trace(SEIR, je.graphs.random_daily(1000, days=100), method="diffusion")._run.responses(5)

    def by_chaospy(person):
        low, high = samples[person].min(axis=0), samples[person].max(axis=0)
        inputs = chaospy.J(*map(chaospy.Uniform, low, high))
        nodes, weights = chaospy.generate_quadrature(3, inputs, rule="gaussian")
        basis, norms = chaospy.generate_expansion(3, inputs, retall=True)
        risk, gain, today = (part[person] for part in responses)
        values = 1 - (1 - risk) * np.exp(-(nodes.T - today) @ gain)
        return chaospy.fit_quadrature(basis, nodes, weights, values, retall=1, norms=norms)[1]

    with jax.enable_x64():
        ours = best_seconds(expand_responses, *jax.device_put((responses, samples)), 3)
    busy = np.flatnonzero(np.ptp(samples, axis=1).min(axis=1) > 0)[:10]
    theirs = best_seconds(lambda: [by_chaospy(person) for person in busy], repeats=2) * 1000 / len(busy)
    print(f"Chaos for 1,000 people: {1e3 * ours:.0f} ms; chaospy {theirs:.0f} s; {theirs / ours:.0f}x")


def large_ranking():
    contacts, random = je.graphs.random_daily(100_000, days=30), np.random.default_rng(0)
    schedule = pd.DataFrame({"time": np.repeat(np.arange(30), 3000), "person": random.integers(100_000, size=90_000)})
    tests = je.simulate_people(SEIR, contacts).tests(schedule.drop_duplicates())
    finished = je.trace(SEIR, contacts, tests=tests, method="mean-field")._run
    with jax.enable_x64():
        kernel = best_seconds(_beliefs, *jax.device_put((finished.model, finished.parameters)), 1, repeats=2)
    del finished
    return {
        "kernel": kernel,
        "forward": forward_seconds(SEIR, contacts),
        "trace": best_seconds(
            lambda: je.trace(SEIR, contacts, tests=tests, method="mean-field").allocate(3000), repeats=1
        ),
        "simulate_people": best_seconds(je.simulate_people, SEIR, contacts, repeats=2),
    }


def ranking():
    figures = in_fresh_process(large_ranking)
    print(f"Ranking 100,000 x 30 days, {figures['gigabytes']:.1f} GB")
    for ours, forward in (("kernel", "forward"), ("trace", "simulate_people")):
        print(
            f"  {ours} {figures[ours]:.2f} s, {forward} {figures[forward]:.2f} s, "
            f"{figures[ours] / figures[forward]:.1f}x"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", je.JaxepiWarning)
    run(globals(), pools, scale, chaos, ranking)
