"""One fit, 1,000 series, a large particle filter and a large trace, on each kind of device that is present.

It needs only jaxepi's own dependencies, and makes its data itself. Each case runs in a new process with no cache, under
``jax.default_device``, and is stopped at its share of eight minutes. A CPU cannot fit 1,000 series in that time, so
it fits one batch of them, and the row says so.
"""

import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from timing import run, seconds

import jaxepi as je

SECONDS = 450
DAYS, SERIES, SERIES_ON_A_CPU = 84, 1000, 16
REGIONS, PARTICLES, PEOPLE = 10, 20_000, 100_000


def made_up_counts(series):
    """Daily counts of 5 to 500, whose growth wanders."""
    random = np.random.default_rng(0)
    growth = np.cumsum(random.normal(0, 0.003, (DAYS, series)), axis=0)
    means = np.geomspace(5, 500, series) * np.exp(np.cumsum(growth, axis=0))
    table = pd.DataFrame(random.negative_binomial(20, 20 / (20 + means)), pd.date_range("2024-01-01", periods=DAYS))
    return je.read_counts(table.rename_axis(index="date", columns="group").stack(), group_column="group")


def one_fit(platform):
    counts = je.read_counts(made_up_counts(1).to_frame().drop(columns="group"))
    model = je.read_model("seir", population=1e7, data=counts)
    first, _ = seconds(lambda: je.fit(model, counts).forecast())
    again, ahead = seconds(lambda: je.fit(model, counts, seed=1).forecast())
    return f"{first:.1f} s, then {again:.1f} s; converged: {ahead.fit.converged}"


def many_series(platform):
    series = SERIES_ON_A_CPU if platform == "cpu" else SERIES
    time, fits = seconds(lambda: je.fit_each("seir", made_up_counts(series), 1e7))
    return f"{series:,} series in {time:.0f} s, of which {fits.summary['converged'].sum():,} converged"


def particle_filter(platform):
    counts = made_up_counts(REGIONS)
    model = je.Model(
        je.catalogue.seir(),
        population=dict.fromkeys(counts.groups, 1e7),
        parameters={"beta": 0.21, "sigma": 1 / 3, "gamma": 1 / 5},
        initial={"E": 150, "I": 250},
        observe={"cases": je.Incidence("E", "I", overdispersion=2.0)},
        stepping=je.Stepping(1),
    )
    arrays = model.arrays(counts)
    filtered = jax.jit(lambda key: je.kernels.particle_filter(key, arrays, arrays.at(), PARTICLES).log_likelihood)
    first, _ = seconds(filtered, jax.random.key(0))
    again, value = seconds(filtered, jax.random.key(1))
    return f"{PARTICLES:,} particles x {REGIONS} regions: {first:.1f} s, then {again:.2f} s; log likelihood {value:.0f}"


def large_trace(platform):
    random = np.random.default_rng(0)
    days, first = np.repeat(np.arange(30), PEOPLE), np.tile(np.arange(PEOPLE), 30)
    second = (first + random.integers(1, PEOPLE, len(first))) % PEOPLE
    contacts = je.read_contacts(pd.DataFrame({"day": days, "person_a": first, "person_b": second}))
    tested = random.permutation(PEOPLE)[: PEOPLE // 10]
    results = {"day": random.integers(30, size=len(tested)), "result": 1 * (random.random(len(tested)) < 0.02)}
    tests = pd.DataFrame({"person": tested} | results)
    rates = {"beta_per_contact": 0.1, "sigma": 1 / 3, "gamma": 1 / 5}
    model = je.PeopleModel(je.catalogue.seir(), parameters=rates, initial={"I": 0.01})

    def trace():
        return je.trace(model, contacts, tests=tests, method="mean-field", learn="none")

    return f"{PEOPLE:,} people x 30 days: {seconds(trace)[0]:.1f} s, then {seconds(trace)[0]:.1f} s"


SHARES = {one_fit: 0.2, many_series: 0.5, particle_filter: 0.12, large_trace: 0.18}


def on_device(name, platform):
    warnings.simplefilter("ignore", je.JaxepiWarning)
    with jax.default_device(jax.devices(platform)[0]):
        return {"said": globals()[name](platform)}


def every_device():
    platforms = dict.fromkeys([jax.default_backend(), "cpu"])
    for platform in platforms:
        for case, share in SHARES.items():
            command = [sys.executable, __file__, "--case", "on_device", json.dumps([case.__name__, platform])]
            # Beside an accelerator, which has the most to do, the CPU has a third of the time.
            limit = SECONDS * share * (1 if len(platforms) == 1 else 1 / 3 if platform == "cpu" else 2 / 3)
            try:
                done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
                said = done.stderr[-2000:] if done.returncode else json.loads(done.stdout.splitlines()[-1])["said"]
            except subprocess.TimeoutExpired:
                said = f"not done in {limit:.0f} s"
            print(f"{case.__name__} on {jax.devices(platform)[0].device_kind}: {said}", flush=True)


if __name__ == "__main__":
    # This process must leave the GPU's memory to those that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    run(globals(), every_device)
