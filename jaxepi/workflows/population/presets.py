"""The models that ``--model seir`` and its siblings stand for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.population.alignment import with_known_groups
from jaxepi.binding.population.caveats import PRESET_STAGES
from jaxepi.binding.population.layout import blank_layout
from jaxepi.binding.population.model import Model
from jaxepi.binding.population.streams import default_overdispersion
from jaxepi.binding.values import fixed
from jaxepi.core.catalogue import DISEASES
from jaxepi.core.disease import Disease, with_flows
from jaxepi.core.errors import announce
from jaxepi.core.flows import altered
from jaxepi.core.generation_time import infectious_alone, latent_and_infectious
from jaxepi.core.mixing import Gravity
from jaxepi.core.observations import Incidence, Prevalence
from jaxepi.core.rates import PerGroup, Pooled, RandomWalk
from jaxepi.data.counts import Counts
from jaxepi.data.disease_spec import encode_disease
from jaxepi.data.model_files import Spec
from jaxepi.models.computed import has_formulas
from jaxepi.models.parameters import Known
from jaxepi.models.population.pace import typical, typical_rates

PRESETS = ("sir", "sis", "seir", "seird", "seirds")

_RATES = PRESET_STAGES | {"mu": 0.002, "omega": 1 / 180}
_REPORTING = 0.3
_MOST_ATTACK_RATE = 0.5
_NEGLIGIBLE_SHARE = 0.005
_FEWEST_SUSCEPTIBLE = 0.3
_SETTLED_R = 0.95
_MOMENTUM = 0.3
_TAILS = 0.3
_OUTLIERS = 0.02
_SHEDDING = {"distribution": "Gamma", "mean": 6, "sd": 4}
_DELAY_TO_DEATH = {"distribution": "Gamma", "mean": 12, "sd": 6}


def preset_spec(name: str, counts: Mapping[str, Counts], generation_time: tuple[float, float] | None = None) -> Spec:
    """A preset as a model file would hold it, but for the defaults that ``with_derived_defaults`` adds."""
    disease = DISEASES[name]()
    parameters: Spec = {parameter: _RATES.get(parameter, 1.0) for parameter in disease.parameters}
    parameters["beta"] = _Derived(1.0)
    streams: Spec = {
        "cases": {"incidence": ["E" if "E" in disease.compartments else "S", "I"], "reporting": _Derived(1.0)}
    }
    if "tests" in counts:
        background = {"distribution": "Beta", "mean": 0.1, "sd": 0.05}
        ratio = {"distribution": "LogNormal", "median": 3.0, "scale": 0.5}
        streams["cases"] = {
            "positive_tests": {"tests": "tests", "background_symptoms": background, "symptomatic_ratio": ratio}
        }
    if "deaths" in counts and disease.dead:
        parameters["mu"] = {"distribution": "LogNormal", "median": _RATES["mu"], "scale": 1.0}
        streams["deaths"] = {"incidence": ["I", "D"], "delay": _DELAY_TO_DEATH}
    elif "deaths" in counts:
        fatality = {"distribution": "Beta", "concentration1": 1, "concentration0": 50}
        streams["deaths"] = {
            "incidence": ["I", "R" if disease.recovered else "S"],
            "reporting": fatality,
            "delay": _DELAY_TO_DEATH,
        }
    for stream, options in streams.items():
        daily = stream not in counts or (counts[stream].dated and counts[stream].period == 1)
        options["weekday"] = "pooled" if daily and _by_group(counts.get(stream)) else daily
    note = (
        f"This is the {name} preset. Its default stages suit a respiratory virus such as SARS-CoV-2, and R(t) depends "
        "on them. For another disease, give --generation-time MEAN,SD, or its rates with --set, such as gamma=1/3."
    )
    spec: Spec = {
        "disease": name,
        "parameters": parameters,
        "observe": streams | _signals(disease, counts),
        "notes": [note],
    }
    if "seropositive" in counts and "tests" not in counts:
        streams["cases"]["reporting"] = {"distribution": "Beta", "concentration1": 1.5, "concentration0": 3}
        spec["notes"].append(
            "The survey shows the reported fraction only if no one was immune at the start, or initial.R says how many."
        )
    return spec if generation_time is None else _with_generation_time(spec, disease, *generation_time)


def _signals(disease: Disease, counts: Mapping[str, Counts]) -> Spec:
    """The streams that a preset adds for values of these names."""
    infection = {"source": "S", "target": "E" if "E" in disease.compartments else "I"}
    signals = {
        "wastewater": {"measurement": infection, "delay": _SHEDDING},
        "seropositive": {"survey": {"compartments": list(disease.recovered), "tested": "serotested"}},
    }
    return {
        name: spec for name, spec in signals.items() if name in counts and (disease.recovered or name == "wastewater")
    }


def _with_generation_time(spec: Spec, disease: Disease, mean: float, sd: float) -> Spec:
    latent = "E" in disease.compartments
    periods = (
        dict(zip(("sigma", "gamma"), latent_and_infectious(mean, sd), strict=True))
        if latent
        else {"gamma": infectious_alone(mean, sd)}
    )
    flows = [
        altered(flow, stages=periods[flow.rate].stages) if flow.rate in periods else flow for flow in disease.flows
    ]
    rates = {name: 1 / period.days for name, period in periods.items()}
    # Deaths end the infectious period too.
    rates["gamma"] -= _RATES["mu"] * bool(disease.dead)
    words = " and ".join(
        f"{'latent' if name == 'sigma' else 'infectious'} for {period.days:.3g} days in {period.stages} stage(s)"
        for name, period in periods.items()
    )
    note = (
        f"The generation time has mean {mean:g} and sd {sd:g} days, and R(t) depends on it. To give that, people are "
        f"{words}."
    )
    staged = encode_disease(with_flows(disease, tuple(flows), disease.susceptible))
    return spec | {"disease": staged, "parameters": spec["parameters"] | rates, "notes": [note, *spec["notes"][1:]]}


def _by_group(counts: Counts | None) -> bool:
    return counts is not None and len(counts.groups or ()) > 1


class _Derived(float):
    """A placeholder for a default that depends on other values, unless the user has replaced it."""


def with_derived_defaults(model: Model, spec: Spec, counts: Mapping[str, Counts]) -> Model:
    """Suit the noise, the coupling of regions, the reporting fraction and the walk in transmission to the counts."""
    cases = counts.get("cases")
    noise = Pooled(default_overdispersion(), dist.LogNormal(0.0, 0.5))
    for name, stream in model.observe.items():
        daily = name in counts and counts[name].period == 1
        if daily and stream.noise == "negative_binomial" and stream.outliers is None:
            model = model.replace(observe=model.observe | {name: (stream := replace(stream, outliers=_OUTLIERS))})
        usual = stream.noise in ("negative_binomial", "log_normal") and stream.overdispersion is None
        if usual and model.groups and _by_group(counts.get(name)):
            model = model.replace(observe=model.observe | {name: replace(stream, overdispersion=noise)})
    if model.mixing is None and model.coordinates is not None and len(model.population) > 1:
        model = model.replace(mixing=Gravity(dist.Beta(1.5, 30.0)))
    if isinstance(spec["observe"]["cases"].get("reporting"), _Derived):
        needed = 0.0 if cases is None else float(_reported_shares(model, cases).max()) / _MOST_ATTACK_RATE
        fraction = min(1.0, max(_REPORTING, math.ceil(100 * needed) / 100))
        reason = (
            f", raised from {_REPORTING} because the counts are a large share of the population"
            if fraction > _REPORTING
            else ""
        )
        note = (
            f"Counts cannot show what fraction of infections is reported. It is taken as {fraction:g}{reason}. This "
            "barely affects R(t), but sets how soon immunity slows a forecast. Change it with --set reporting=..."
        )
        announce([note] if fraction > _REPORTING else [], stacklevel=3)
        observe = model.observe | {"cases": replace(model.observe["cases"], reporting=fraction)}
        model = model.replace(observe=observe, notes=(*model.notes, note))
    if isinstance(spec["parameters"]["beta"], _Derived):
        at_r_1 = max(_recovery_rate(model), 1e-6) / _contacts(model)
        prior = dist.LogNormal(math.log(1.2 * at_r_1), 0.5)
        initial = PerGroup(prior) if cases is not None and cases.groups else prior
        walk = RandomWalk(initial, max(7, cases.period if cases else 7))
        if (susceptible := _share_susceptible(model, cases)) is not None:
            walk = replace(walk, toward=_SETTLED_R * at_r_1 / susceptible, momentum=_MOMENTUM, tails=_TAILS)
        model = model.replace(parameters={"beta": walk})
    return model


def _share_susceptible(model: Model, cases: Counts | None) -> Any:
    """Roughly, when the counts end, for each of their series.

    It is ``None`` if what would give R = 1 is in doubt: when most are immune, or it turns on what is not a number.
    """
    disease, stream, joint = model.disease, model.observe["cases"], blank_layout(model)
    immune = [joint.initial[name] for name in disease.recovered if name in joint.initial]
    rates = [value for name, value in joint.rates.items() if name not in ("beta", "mu")]
    if cases is None or not all(isinstance(value, Known) for value in (*rates, *immune)):
        return None
    returns = [
        float(np.mean(fixed(joint.rates[str(edge.flow.rate)])))
        for edge in disease.edges
        if edge.target == disease.index(disease.susceptible) and isinstance(edge.flow.rate, str)
    ]
    lasting = np.exp(-sum(returns) * (cases.last_days[-1] - cases.last_days))[:, None]
    seen, reporting = (
        _reported_shares(model, replace(cases, values=lasting * cases.values)),
        fixed(joint.streams[0].reporting),
    )
    if np.isnan(reporting).any() and seen.max() > _NEGLIGIBLE_SHARE:
        return None
    infected = seen / np.maximum(np.nan_to_num(reporting, nan=_REPORTING), 1e-9) * isinstance(stream, Incidence)
    shares = 1 - infected - lasting[0] * sum(map(fixed, immune)) / np.maximum(model.population, 1)
    if shares.min() < _FEWEST_SUSCEPTIBLE:
        return None
    return shares if cases.groups else float(np.average(shares, weights=model.population))


def _recovery_rate(model: Model) -> float:
    gamma = model.parameters["gamma"]
    if isinstance(gamma, dist.Distribution) and np.isfinite(gamma.mean).all():
        return float(np.mean(gamma.mean))
    joint = blank_layout(model)
    return float(np.mean(typical_rates(joint)["gamma"] if has_formulas(joint.rates) else typical(joint.rates["gamma"])))


def _contacts(model: Model) -> float:
    """The factor by which a mixing matrix multiplies R0. Gravity's is near 1."""
    if model.mixing is None or isinstance(model.mixing, Gravity):
        return 1.0
    joint = blank_layout(model)
    weights = typical_rates(joint) if joint.layers else {}
    matrix = sum(weights[name] * layer for name, layer in joint.layers.items()) if weights else typical(joint.mixing)
    return float(np.abs(np.linalg.eigvals(matrix)).max()) or 1.0


def _reported_shares(model: Model, cases: Counts) -> np.ndarray:
    """The counts as a share of each group, or of all together."""
    values, stream = np.nan_to_num(cases.values), model.observe["cases"]
    totals = values.max(axis=0) if isinstance(stream, Prevalence) else values.sum(axis=0)
    if not (cases.groups and model.groups):
        return np.array([totals.sum() / (stream.per or model.population.sum())])
    by_group = dict(zip(with_known_groups(model, cases).groups or (), totals, strict=True))
    return np.array([by_group.get(group, 0) for group in model.groups]) / (
        stream.per or np.maximum(model.population, 1)
    )
