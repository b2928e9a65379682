"""Each kind of report has the likelihood that SciPy gives it, on every engine that takes it."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from numpyro.infer.util import log_likelihood

import jaxepi as je
from jaxepi.data.model_files.models import decode_model, encode_model
from jaxepi.models.parameters import Known, Run
from jaxepi.models.population.delays import GammaDelay

pytestmark = pytest.mark.usefixtures("quietly", "float64")
SIZE = 1e5
STREAMS = {
    "late": je.Incidence("S", "I", noise="poisson", completeness=[0.8, 0.3]),
    "slow": je.Incidence("S", "I", noise="poisson", completeness=dist.Exponential(0.5)),
    "hidden": je.Incidence("S", "I", reporting=0.01, overdispersion=0.1, detection_limit=3),
    "rate": je.Incidence("S", "I", noise="poisson", per=1000),
    "survey": je.Survey("R", tested="tested", sensitivity=0.8, specificity=0.97),
    "water": je.Measurement("S", "I", scale=2e3, overdispersion=0.2, detection_limit=6.5),
}


def table(values, days=range(6)):
    return je.read_counts(pd.DataFrame({"day": days, "cases": values}))


DATA = {
    "late": table([310, 400, 500, 590, 600, 280]),
    "slow": table([290, 350, 400, 420, 400, 200]),
    "hidden": table(["<5", "*", "6", "", "1-4", "9"]),
    "rate": table([3.1, 4.0, 5.02, 5.9, 7.5, 9.0]),
    "survey": table([20, 31], [2, 5]),
    "tested": table([500, 600], [2, 5]),
    "water": table([5.0, 11.5, 17.25], [0, 2, 5]),
}


def model_of(streams):
    parameters = {"beta": 0.3, "gamma": 0.1}
    return je.Model(je.catalogue.sir(), population=SIZE, parameters=parameters, initial={"I": 1000}, observe=streams)


def solved():
    def slopes(_, y):
        return [-0.3 * y[0] * y[1] / SIZE, 0.3 * y[0] * y[1] / SIZE - 0.1 * y[1]]

    susceptible, infectious = scipy.integrate.solve_ivp(
        slopes, (0, 6), [SIZE - 1000, 1000], t_eval=range(7), rtol=1e-10
    ).y
    return -np.diff(susceptible), (1 - (susceptible + infectious) / SIZE)[1:]


def by_scipy():
    (new, immune), poisson = solved(), scipy.stats.poisson.logpmf
    arrived = scipy.stats.expon(scale=2).cdf(np.arange(5, -1, -1)[:, None] + (np.arange(999) + 0.5) / 999).mean(axis=1)
    hidden = scipy.stats.nbinom(10, 10 / (10 + 0.01 * new[:, None])).pmf(np.arange(10))
    water = scipy.stats.lognorm(np.sqrt(np.log(1.2)), scale=2e3 * new[[0, 2, 5]] / SIZE / np.sqrt(1.2))
    return {
        "late": poisson(DATA["late"].values[:, 0], new * [1, 1, 1, 1, 0.8, 0.3]),
        "slow": poisson(DATA["slow"].values[:, 0], new * arrived / scipy.stats.expon(scale=2).cdf(11.5)),
        "hidden": np.log([hidden[0, :5].sum(), hidden[1, :3].sum(), hidden[2, 6], hidden[4, 1:5].sum(), hidden[5, 9]]),
        "rate": poisson([310, 400, 502, 590, 750, 900], new),
        "survey": scipy.stats.binom.logpmf([20, 31], [500, 600], 0.8 * immune[[2, 5]] + 0.03 * (1 - immune[[2, 5]])),
        "water": np.append(water.logcdf(6.5)[0], water.logpdf([1, 11.5, 17.25])[1:]),
    }


def test_every_likelihood_is_scipys():
    model = model_of(STREAMS).numpyro_model(DATA)
    ours = jax.jit(lambda: log_likelihood(model, {}, batch_ndims=0))()
    for name, expected in by_scipy().items():
        np.testing.assert_allclose(ours[name][:, 0], expected, rtol=2e-3, err_msg=name)


@pytest.mark.slow
def test_the_filters_predict_what_the_ode_does():
    streams = {name: STREAMS[name] for name in ("late", "rate", "survey", "water")}
    data = {name: DATA[name] for name in (*streams, "tested")}
    # Counts this noisy teach the filter nothing, so its predictions stay on the ODE.
    vague = {
        name: je.Incidence("S", "I", overdispersion=1e6, completeness=x.completeness, per=x.per)
        if x.noise == "poisson"
        else x
        for name, x in streams.items()
    }
    predicted = je.estimate_states(model_of(vague).replace(stepping=je.Stepping(64)), data).predictions
    new, immune = solved()
    for name, mean in {
        "late": new * [1, 1, 1, 1, 0.8, 0.3],
        "rate": new / 100,
        "survey": [500, 600] * (0.03 + 0.77 * immune[[2, 5]]),
        "water": 2e3 * new[[0, 2, 5]] / SIZE,
    }.items():
        np.testing.assert_allclose(predicted[name]["mean"], mean, rtol=0.03, err_msg=name)


@pytest.mark.slow
def test_the_particle_filter_uses_the_limits():
    names = ("hidden", "survey", "water")
    model = model_of({name: STREAMS[name] for name in names}).replace(stepping=je.Stepping(32))
    arrays = model.arrays({name: DATA[name] for name in (*names, "tested")})
    run = je.kernels.particle_filter(jax.random.key(0), arrays, arrays.at(), 500)
    assert float(run.log_likelihood) == pytest.approx(sum(by_scipy()[name].sum() for name in names), abs=0.2)


def test_streams_come_back_from_a_file():
    delay = je.Delay(dist.LogNormal(1.0, 0.2), 2.0, 20)
    spec = encode_model(model_of(STREAMS | {"unknown": je.Prevalence("I", delay=delay, completeness=delay)}))
    again = je.Model(**decode_model(spec))
    assert (encode_model(again), again.observe["survey"], again.observe["water"]) == (
        spec,
        STREAMS["survey"],
        STREAMS["water"],
    )


@pytest.mark.parametrize(("mean", "sd"), [(6.0, 2.0), (2.0, 2.5), (10.0, 0.7)])
def test_a_gamma_delay_has_the_probabilities_of_its_cdf(mean, sd):
    cdf = scipy.stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf
    exact = np.diff(cdf(np.arange(41)[:, None] + (np.arange(999) + 0.5) / 999).mean(axis=1), prepend=0)
    np.testing.assert_allclose(jax.jit(lambda x: x(Run(1)))(GammaDelay(Known(mean), Known(sd), 40)), exact, atol=1e-3)


def test_more_positives_than_tests_are_refused():
    with pytest.raises(je.InputError, match="31 positives on day 5, but there were only 30"):
        model_of({"survey": STREAMS["survey"]}).numpyro_model(
            {"survey": DATA["survey"], "tested": table([500, 30], [2, 5])}
        )


@pytest.mark.slow
def test_a_survey_shows_the_reported_fraction_and_deaths_their_delay():
    def streams(reporting, mean):
        return {
            "cases": je.Incidence("S", "I", reporting=reporting, noise="poisson"),
            "deaths": je.Incidence("S", "I", reporting=0.02, noise="poisson", delay=je.Delay(mean, 3.0, 25)),
            "water": je.Measurement(
                "I", scale=None if isinstance(mean, dist.Distribution) else 5e6, overdispersion=0.04
            ),
            "survey": je.Survey("R", tested=2000, sensitivity=0.9),
        }

    truth = model_of(streams(0.25, 9.0)).replace(initial={"I": 20}, start=0)
    counts = je.simulate(truth, 45).to_counts()
    counts["survey"] = table(counts["survey"].values[-1], [44])
    model = truth.replace(
        observe=streams(dist.Beta(1.0, 1.0), dist.LogNormal(1.8, 0.4)), parameters={"beta": dist.LogNormal(-1.0, 0.5)}
    )
    with jax.numpy_rank_promotion("allow"):
        fit = je.fit(model, counts, draws=300)
    for name, value in {"cases_reporting": 0.25, "deaths_delay_mean": 9.0, "water_scale": 5e6}.items():
        mean, sd = fit.summary.loc[name, ["mean", "sd"]]
        assert abs(mean - value) < 3.5 * sd < 0.2 * value, name
