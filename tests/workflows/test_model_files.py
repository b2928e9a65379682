import json

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.data.model_files.models import decode_model, encode_model
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("quietly")

EXAMPLES = sorted((ROOT / "models").glob("*.toml"))
SIR = 'disease = "sir"\npopulation = 1000\n[parameters]\ngamma = "1/5"\n'


def daily(*values):
    return je.read_counts(pd.Series(values, pd.date_range("2024-01-01", periods=len(values))))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_loads_and_survives_saving(path):
    model = je.read_model(path, population=None if "[population]" in path.read_text() else 1e6)
    saved = json.loads(json.dumps(encode_model(model)))
    assert encode_model(je.Model(**decode_model(saved))) == saved


def test_priors_by_their_moments(write):
    beta = 'beta = { distribution = "Gamma", mean = 0.5, sd = 0.1 }'
    model = je.read_model(write(SIR + beta, "m.toml", "utf-16"))
    assert model.parameters["gamma"] == 0.2
    np.testing.assert_allclose(
        [model.parameters["beta"].mean, model.parameters["beta"].variance], [0.5, 0.01], rtol=1e-6
    )


def test_a_preset_follows_its_overrides_and_its_data():
    overrides = {"gamma": "1/2", "initial.R": 100, "weekday": False}
    model = je.read_model("seir", population=1000, data=daily(100, 150, 50), overrides=overrides)
    assert np.exp(model.parameters["beta"].initial.loc) == pytest.approx(0.6)
    assert (model.initial, model.observe["cases"].weekday) == ({"R": 100}, False)
    assert model.observe["cases"].reporting == 0.6
    assert "raised from 0.3" in model.notes[-1]
    assert je.read_model("sir", population=1000, overrides={"reporting": 1}).observe["cases"].reporting == 1


def test_given_populations_take_the_order_of_the_files_matrix():
    path = next(path for path in EXAMPLES if path.stem == "age_groups")
    model = je.read_model(path, population={"elderly": 3e3, "children": 1e3, "adults": 2e3})
    assert model.population.tolist() == [1e3, 2e3, 3e3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIR + 'beta = "2 * 0.25"', "parameters.beta: expected a number"),
        (SIR + 'beta = { distribution = "Lognormal", loc = 0, scale = 1 }', "Did you mean 'LogNormal'"),
        (SIR + 'beta = { distribution = "LogNormal", loc = 0, scale = -1 }', "positive"),
        (SIR + "beta = { random_walk = 0.3, evry = 7 }", "no key 'evry'"),
        (SIR + "beta = ", "not valid TOML"),
        ('disease = "sirs"', "no disease 'sirs'"),
        (SIR + "beta = 1\n[observe.cases]\nreporting = 1", "one of the keys incidence, prevalence"),
    ],
)
def test_mistakes_are_named(write, text, message):
    with pytest.raises(je.InputError, match=message):
        je.read_model(write(text, "m.toml"))
