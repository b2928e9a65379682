"""The UKF beside dynamax and filterpy, and the particle filter beside pypomp.

The UKF's model is the SEIRD of Tan et al. with cases and deaths. The peers filter each region on its own with fixed
noise covariances, which is less work than jaxepi's coupled regions and covariances that follow the state.
The particle filters run the same chain-binomial SEIR with negative binomial counts, each at its default precision and
in float64. pypomp gets its vectorised form and its fast binomial sampler. Both are timed from a model to a number, so
ours includes laying the model out on its counts.
"""

import sys
from copy import deepcopy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import DATA, best_seconds, run, seconds

import jaxepi as je

DAYS, PARTICLES = 200, 2000
RATES = {"beta": 0.4, "sigma": 0.1, "gamma": 1 / 14, "mu": 0.01}


def regional(regions):
    random = np.random.default_rng(0)
    places = {
        "population": np.full(regions, 2e6),
        "lat": random.uniform(26, 36, regions),
        "lon": random.uniform(-106, -94, regions),
    }
    model = je.Model(
        je.catalogue.seird(),
        population=pd.DataFrame(places),
        mixing=je.Gravity(0.01),
        stepping=je.Stepping(1, "linear"),
        parameters=RATES,
        initial={"I": 100, "E": 100},
        observe={
            "cases": je.PositiveTests(testing_rate=0.03, noise="binomial"),
            "deaths": je.Prevalence("D", reporting=0.85, noise="binomial"),
        },
    )
    counts = je.simulate(model, DAYS, engine="chain_binomial").to_counts()
    return model.arrays(counts), np.stack([c.values.T for c in counts.values()], axis=-1)


def ukf_seconds(arrays):
    likelihood = jax.jit(lambda arrays: je.kernels.unscented_filter(arrays, arrays.at()).log_likelihood)
    return best_seconds(likelihood, jax.device_put(arrays), repeats=30)


def step(x, xp):
    moved = RATES["beta"] * x[0] * x[2] / 2e6, RATES["sigma"] * x[1], RATES["gamma"] * x[2], RATES["mu"] * x[2]
    return x + xp.array([-moved[0], moved[0] - moved[1], moved[1] - moved[2] - moved[3], moved[2], moved[3]])


SENSING = np.array([[3.6e-4, 0.0255, 0.0663, 3.6e-4, 0], [0, 0, 0, 0, 0.85]])
START = np.array([2e6 - 200, 100, 100, 0, 0])
PROCESS = 100 * np.eye(5)
MEASUREMENT = 1000 * np.eye(2)


def by_dynamax(counts):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    model = ParamsNLGSSM(
        jnp.array(START),
        jnp.eye(5),
        lambda x: step(x, jnp),
        jnp.array(PROCESS),
        lambda x: jnp.dot(SENSING, x),
        jnp.array(MEASUREMENT),
    )
    likelihood = jax.jit(
        jax.vmap(lambda y: unscented_kalman_filter(model, y, UKFHyperParams(), output_fields=[]).marginal_loglik)
    )
    return best_seconds(likelihood, jnp.array(counts), repeats=30)


def by_filterpy(counts):
    from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter

    total = 0.0
    for region in counts:
        ukf = UnscentedKalmanFilter(5, 2, 1, SENSING.dot, lambda x, _: step(x, np), JulierSigmaPoints(5))
        ukf.x, ukf.Q, ukf.R = START.copy(), PROCESS, MEASUREMENT
        for day in region:
            ukf.predict()
            ukf.update(day)
            total += ukf.log_likelihood
    return total


def ukf():
    with jax.enable_x64():
        arrays, counts = regional(11)
        ours, counties = ukf_seconds(arrays), ukf_seconds(regional(254)[0])
        peers = {"dynamax": by_dynamax(counts), "filterpy": seconds(by_filterpy, counts)[0]}
    print(f"UKF, 11 regions x {DAYS} days: {1e3 * ours:.2f} ms")
    for name, time in peers.items():
        print(f"  {name}: {1e3 * time:.1f} ms, {time / ours:.1f}x")
    print(f"  254 regions: {1e3 * counties:.1f} ms, {counties / ours:.1f}x the time of 11")


def by_pypomp(counts):
    import pypomp
    from pypomp.random import fast_binomial

    @pypomp.vectorized
    def process(X_, theta_, key, covars, t, dt):
        hazards = theta_["beta"] * X_["I"] / 1e5, theta_["sigma"], theta_["gamma"]
        sources = zip(jax.random.split(key, 3), "SEI", hazards, strict=True)
        a, b, c = (
            fast_binomial(k, X_[name], jnp.broadcast_to(-jnp.expm1(-h * dt), X_[name].shape)) for k, name, h in sources
        )
        return {
            "S": X_["S"] - a,
            "E": X_["E"] + a - b,
            "I": X_["I"] + b - c,
            "R": X_["R"] + c,
            "cases": X_["cases"] + b,
        }

    def initial(theta_, key, covars, t0):
        return {"S": 1e5 - 100, "E": 50.0, "I": 50.0, "R": 0.0, "cases": 0.0}

    def density(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.nbinom.logpmf(Y_["reports"], 20.0, 20 / (20 + 0.5 * X_["cases"] + 1e-4))

    pomp = pypomp.Pomp(
        ys=pd.DataFrame({"reports": counts}, index=np.arange(1.0, len(counts) + 1)),
        theta=pypomp.PompParameters({"beta": 0.2, "sigma": 0.1, "gamma": 1 / 14}),
        statenames=["S", "E", "I", "R", "cases"],
        t0=0.0,
        rinit=initial,
        rproc=process,
        dmeas=density,
        nstep=1,
        accumvars=("cases",),
    )

    def once():
        pomp.pfilter(J=PARTICLES, key=jax.random.key(0), thresh=1.0)
        return float(np.ravel(pomp.results_history[-1].logLiks)[0])

    return best_seconds(once), once()


def particles():
    model = je.Model(
        je.catalogue.seir(),
        population=1e5,
        stepping=je.Stepping(1),
        parameters={"beta": 0.2, "sigma": 0.1, "gamma": 1 / 14},
        initial={"E": 50, "I": 50},
        observe={"cases": je.Incidence("E", "I", reporting=0.5, overdispersion=0.05)},
    )
    counts = je.simulate(model, DAYS, engine="chain_binomial").to_counts()
    likelihood = jax.jit(
        lambda key, arrays: je.kernels.particle_filter(key, arrays, arrays.at(), PARTICLES).log_likelihood
    )

    def from_the_model():
        return float(likelihood(jax.random.key(0), model.arrays(counts)))

    for double in (False, True):
        jax.config.update("jax_enable_x64", double)
        ours = best_seconds(from_the_model), from_the_model()
        peer = by_pypomp(counts["cases"].values[:, 0])
        rates = [PARTICLES * DAYS / time / 1e6 for time, _ in (ours, peer)]
        print(
            f"Particle filter, float{64 if double else 32}: {rates[0]:.1f} million steps a second, "
            f"pypomp {rates[1]:.1f}: {rates[0] / rates[1]:.1f}x (log likelihoods {ours[1]:.1f} and {peer[1]:.1f})"
        )


def measles():
    """London's 730 weeks, by our kernel and by pypomp's ``pfilter``, from a model that is already built."""
    import pypomp
    from pypomp.models import UKMeasles

    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "inference"))
    import he_measles

    if not (DATA / "measles").exists():
        return print(f"Measles is skipped: there is no {DATA / 'measles'}.")
    model, counts, estimates = he_measles.measles(DATA / "measles", "London")
    theta = pypomp.PompParameters(estimates.drop(["loglik", "loglik.sd", "delay"]).to_dict())
    likelihood = jax.jit(he_measles.log_likelihood, static_argnums=2)
    for double in (False, True):
        jax.config.update("jax_enable_x64", double)
        own, pomp = deepcopy(model), UKMeasles.pomp("London", theta, "001")

        def ours(own=own):
            return float(likelihood(jax.random.key(0), own.arrays(counts), PARTICLES))

        def peer(pomp=pomp):
            pomp.pfilter(J=PARTICLES, key=jax.random.key(0), thresh=1.0)
            return float(np.ravel(pomp.results_history[-1].logLiks)[0])

        for name, call in {"jaxepi": ours, "pypomp": peer}.items():
            first, value = seconds(call)
            again = min(seconds(call)[0] for _ in range(3))
            label = f"Measles, float{64 if double else 32}, {PARTICLES} particles, {name}"
            print(f"{label}: {first:.1f} s at first, then {again:.2f} s (log likelihood {value:.1f})")


if __name__ == "__main__":
    run(globals(), ukf, particles, measles)
