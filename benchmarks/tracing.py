"""Gibbs sweeps, polynomial chaos and ranking, each beside a forward simulation or a peer.

A forward simulation is the compiled kernel alone, on data already on the device. Effective samples are of the infected
person-days, at known rates, beside those of the paper's single-site kernel as we run it.
"""

import itertools
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
from timing import best_seconds, in_fresh_process, run, seconds

import jaxepi as je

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


def families(people, days, contacts_per_day=10):
    """Families of four, each tested daily as a pool."""
    contacts = je.graphs.random_daily(people, days=days, contacts_per_day=contacts_per_day)
    contacts = contacts.with_groups({person: person // 4 for person in range(people)})
    schedule = pd.DataFrame(itertools.product(range(days), range(people // 4)), columns=["time", "group"])
    return contacts, je.simulate_people(SIS, contacts).tests(schedule)


def forward_seconds(model, contacts):
    with jax.enable_x64():
        arrays = jax.device_put(model.arrays(contacts))
        return best_seconds(je.kernels.simulate_people, jax.random.key(0), arrays, arrays.at(), repeats=3)


def gibbs(contacts, tests, **options):
    return je.trace(SIS, contacts, tests=tests, method="gibbs", chains=1, progress=False, **options)


def sweep_seconds(contacts, tests):
    with jax.enable_x64():
        sampler = je.kernels.gibbs(SIS.arrays(contacts, tests=tests))
        step, state = jax.jit(sampler.step), sampler.init(np.zeros(0))
        for key in jax.random.split(jax.random.key(1), 10):
            state, _ = step(key, state)
        return best_seconds(step, jax.random.key(0), state, repeats=3)


def pools():
    contacts, tests = families(100, 360)
    ours, forward = sweep_seconds(contacts, tests), forward_seconds(SIS, contacts)
    print(f"100 x 360: a sweep {1e3 * ours:.1f} ms, a simulation {1e3 * forward:.2f} ms, {ours / forward:.1f}x")
    rates = {}
    for kernel, draws in (("history", 300), ("single_site", 600)):
        gibbs(contacts, tests, warmup=0, draws=10, kernel=kernel)
        time, result = seconds(partial(gibbs, contacts, tests, warmup=50, draws=draws, kernel=kernel))
        rates[kernel] = result.summary.loc["infected_days", "ess_bulk"] / time
    ours, theirs = rates.values()
    print(f"Effective samples a second: {ours:.1f}; single site {theirs:.1f}; {ours / theirs:.1f}x")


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
    """Degree 3 in 5 contacts, from each contact's samples to the coefficients.

    We make a basis for each person's own samples. chaospy takes them as uniform, builds one basis beforehand, and
    fits everyone in one call.
    """
    import chaospy

    random = np.random.default_rng(0)
    samples = random.beta(1, 10, (1000, 100, 5))
    responses = random.beta(1, 10, 1000), random.uniform(0.05, 0.15, (1000, 5)), samples[:, -1]

    def expand(person):
        risk, gain, today, theirs = person
        basis = je.chaos.Basis.from_samples(theirs, 3)
        return je.chaos.Expansion.by_collocation(lambda x: 1 - (1 - risk) * jax.numpy.exp((today - x) @ gain), basis)

    inputs = chaospy.Iid(chaospy.Uniform(0, 1), 5)
    nodes, weights = chaospy.generate_quadrature(3, inputs, rule="gaussian")
    basis, norms = chaospy.generate_expansion(3, inputs, retall=True)

    def by_chaospy():
        (risk, gain, today), low = responses, samples.min(axis=1)
        exponent = np.sum((today - low) * gain, axis=1) - nodes.T @ (np.ptp(samples, axis=1) * gain).T
        return chaospy.fit_quadrature(basis, nodes, weights, 1 - (1 - risk) * np.exp(exponent), 1, norms)[1]

    with jax.enable_x64():
        everyone = jax.jit(lambda people: jax.lax.map(expand, people, batch_size=250))
        ours = best_seconds(everyone, jax.device_put((*responses, samples)))
    theirs = best_seconds(by_chaospy, repeats=2)
    print(f"Chaos for 1,000 people: {1e3 * ours:.0f} ms; chaospy {1e3 * theirs:.0f} ms; {theirs / ours:.1f}x")


def crowd(people):
    contacts = je.Contacts.from_groups(dict.fromkeys(range(people), "hall"), 0, 29)
    disease = je.catalogue.seir().with_channels(outside="outside", group="hall")
    model = SEIR.replace(disease=disease, parameters={"hall_per_contact": 0.4 / people})
    with jax.enable_x64():
        arrays = jax.device_put(model.arrays(contacts))
        return best_seconds(je.kernels.mean_field_smoother, arrays, arrays.at(), repeats=3)


def crowds():
    print(", ".join(f"One group of {people:,} for 30 days: {crowd(people):.3f} s" for people in (10_000, 100_000)))


def large_ranking():
    contacts, random = je.graphs.random_daily(100_000, days=30), np.random.default_rng(0)
    schedule = pd.DataFrame({"time": np.repeat(np.arange(30), 3000), "person": random.integers(100_000, size=90_000)})
    tests = je.simulate_people(SEIR, contacts).tests(schedule.drop_duplicates())
    with jax.enable_x64():
        arrays = jax.device_put(SEIR.arrays(contacts, tests=tests))
        kernel = best_seconds(je.kernels.mean_field_smoother, arrays, arrays.at(), repeats=2)
    del arrays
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
    run(globals(), pools, scale, chaos, crowds, ranking)
