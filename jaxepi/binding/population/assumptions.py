"""Everything that a fit takes for granted, in words."""

from collections.abc import Mapping
from typing import Any

import jax
import numpyro.distributions as dist

from jaxepi.binding.population.alignment import timeline_for
from jaxepi.binding.population.caveats import covariates_in, other_species
from jaxepi.binding.population.layout import INITIAL_FACTOR_SD, starts_infected
from jaxepi.binding.population.streams import (
    SCALE_SD,
    USUAL_SHARE,
    default_overdispersion,
    default_weekday_spread,
    has_weekday_effect,
)
from jaxepi.binding.values import default_spread, default_walk_scale
from jaxepi.core.descriptions import PopulationDescription, layers_in
from jaxepi.core.disease import is_open, noise_of
from jaxepi.core.errors import listing
from jaxepi.core.findings import has_code
from jaxepi.core.flows import Birth, Flow, Transfer, Transition
from jaxepi.core.mixing import Gravity
from jaxepi.core.observations import (
    TEST_PARAMETERS,
    Delay,
    Measurement,
    Observation,
    PositiveTests,
    Survey,
    compartments_of,
    further_counts,
    is_of_one_day,
    route_of,
)
from jaxepi.core.rates import Pooled, RandomWalk, parts_of
from jaxepi.core.stages import staged
from jaxepi.data.model_files.prior_spec import describe_parameter
from jaxepi.data.series.counts import Counts
from jaxepi.data.text.dates import day_label, is_date
from jaxepi.models.population.streams import WEEKDAY_SD


def list_assumptions(model: PopulationDescription, data: Mapping[str, Counts]) -> list[str]:
    """The model's structure, parameters and defaults, then what was assumed in reading its data."""
    disease, timeline = model.disease, timeline_for(model, data)
    flows = "; ".join(
        f"{name} {_rate_in_words(edge.flow)}" for name, edge in zip(disease.edge_names, disease.edges, strict=True)
    )
    part = "compartment" if staged(disease) == disease else "stage"
    mixing = "People mix evenly."
    if model.groups:
        mixing = f"The {len(model.groups)} groups " + (
            "do not mix." if model.mixing is None else "mix by the given matrix."
        )
    if isinstance(model.mixing, Gravity):
        mixing = f"The {len(model.population)} regions mix by gravity, N_i N_j / distance squared."
    if layers := layers_in(model):
        mixing = f"The groups mix in the layers {listing(layers)}, each with a weight of 1 unless another is given."
    size = "at the start, and open" if is_open(disease) else "and closed"
    lines = [
        *model.notes,
        *other_species(model),
        f"The flows are {flows}. Rates are per day, and the time in each {part} is exponential.",
        f"The population is {model.population.sum():,.0f} {size}. {mixing}",
    ]
    stages = {flow.rate for flow in disease.flows if isinstance(flow, Transition)}
    for name, parameter in model.parameters.items():
        lines += _parameter_lines(name, parameter)
        if name in stages and isinstance(parameter, int | float) and parameter > 0:
            lines[-1] += f" That is once in {1 / parameter:.3g} days."
    if isinstance(model.mixing, Gravity):
        lines += _parameter_lines("The coupling of the most closely tied pair", model.mixing.strength)
    if model.noise is not None:
        lines += _parameter_lines("The volatility of transmission", model.noise.volatility)
        lines += _parameter_lines("The daily rate of super-spreading events", model.noise.jump_rate)
        lines.append(f"Each event has a height of {describe_parameter(model.noise.jump_height)}.")
    start = day_label(timeline.origin, timeline.dated)
    for name, people in model.initial.items():
        lines += _parameter_lines(
            f"At the start of {start}, the number {'' if name == 'infected' else 'in '}{name}", people
        )
    if model.introduction is not None:
        lines.append(f"The infected among those arrive only at the introduction: {_introduction(model.introduction)}.")
    for name, covariate in covariates_in(model):
        if covariate.before is None and covariate.gaps != "zero" and covariate.first_day > timeline.origin:
            lines.append(f"In the days that fill the delay, {name} is taken at its first value.")
        if covariate.gaps:
            lines.append(f"Dates on which {name} has no value are filled by the rule {covariate.gaps!r}.")
    if not starts_infected(model):
        lines.append(
            f"The number infected at the start of {start} is inferred. By default its prior is log-normal, with log "
            f"standard deviation {INITIAL_FACTOR_SD}, around the number that would give the first week's counts."
        )
    lines.append(
        f"Everyone else starts in {disease.susceptible}. Earlier immunity counts only if it is given as "
        "an initial value."
    )
    for name, observation in model.observe.items():
        lines += _stream_lines(name, observation, data[name])
    samples = {key for name, x in model.observe.items() if is_of_one_day(x) for key in (name, *further_counts(x))}
    notes = [(name, note) for name, counts in data.items() for note in counts.notes]
    return lines + [f"{name}: {note}" for name, note in notes if name not in samples or not has_code(note, "period")]


def _rate_in_words(flow: Flow) -> str:
    if isinstance(flow, Transfer) or (isinstance(flow, Birth) and not flow.per_person):
        return f"by a supply of {flow.rate} people a day"
    stages = f" in {flow.stages} stages" if isinstance(flow, Transition) and flow.stages > 1 else ""
    return f"at rate {flow.rate}{stages}" + ("" if noise_of(flow) is None else f" with gamma noise of {noise_of(flow)}")


def _introduction(time: Any) -> str:
    if hasattr(time, "items"):
        return ", ".join(f"{_introduction(own)} in {group}" for group, own in time.items())
    return str(time)[:10] if is_date(time) else f"{describe_parameter(time)} days later"


def _either(names: Any) -> str:
    return names if isinstance(names, str) else " or ".join(names)


def _parameter_lines(subject: str, parameter: Any) -> list[str]:
    verb = "is inferred, with prior" if isinstance(parameter, dist.Distribution) else "is"
    fixed = "fixed at " if isinstance(parameter, float | int | jax.Array) else ""
    lines = [f"{subject} {verb} {fixed}{describe_parameter(parameter)}."]
    if any(isinstance(part, Pooled) and part.spread is None for part in parts_of(parameter)):
        lines[0] += f" By default the groups' spread is inferred, with prior {describe_parameter(default_spread())}."
    while hasattr(parameter, "base"):
        parameter = parameter.base
    if isinstance(parameter, RandomWalk):
        default = (
            f" By default their size is inferred, with prior {describe_parameter(default_walk_scale(parameter.every))}."
        )
        steady = parameter.toward is not None and parameter.persistence is None
        lines[0] += " If its steps are large, it loses up to 30% of its distance from there each week." * steady
        lines[0] += " The steps go on in forecasts." + (default if parameter.scale is None else "")
    return lines


def _stream_lines(name: str, observation: Observation, counts: Counts) -> list[str]:
    what = "positive tests, true and false"
    if route := route_of(observation):
        what = f"people moving from {_either(route[0])} to {_either(route[1])}"
    elif compartments_of(observation):
        what = f"people in {_either(compartments_of(observation))} at the end of each date"
    what += "" if observation.per is None else f", per {observation.per:,g} of the population"
    verb = {Survey: "is a survey of", Measurement: "is in proportion to the share of"}.get(type(observation), "counts")
    delay = "with no delay" + ", so any real delay makes R(t) lag by as much" * (not isinstance(observation, Survey))
    if observation.delay is not None:
        delay = f"after a delay in days of {describe_parameter(observation.delay)}"
    lines = [
        f"{name} {verb} {what}, reported {delay}.",
        *_parameter_lines(f"The reported fraction of {name}", observation.reporting),
        _completeness_line(name, observation, counts),
        *_signal_lines(name, observation),
    ]
    if isinstance(observation, PositiveTests):
        lines += _testing_lines(observation)
    if observation.noise not in ("negative_binomial", "log_normal"):
        noise = getattr(observation.noise, "description", observation.noise)
        lines.append(f"The noise in {name} is {'Poisson' if noise == 'poisson' else noise}.")
    else:
        given, measured = observation.overdispersion, observation.noise == "log_normal"
        subject = (
            f"The noise in {name} is {'log-normal' if measured else 'negative binomial'}. "
            f"{'By default its' if given is None else 'Its'} overdispersion, "
            f"{'its variance over its squared mean' if measured else '1/phi'},"
        )
        lines += _parameter_lines(subject, default_overdispersion() if given is None else given)
    if has_weekday_effect(observation, counts):
        lines.append(f"{name} has a factor for each weekday, with a prior log standard deviation of {WEEKDAY_SD}.")
        if observation.weekday == "pooled" and counts.groups:
            lines[-1] += f" Each group has its own, with a spread of {describe_parameter(default_weekday_spread())}."
    elif observation.weekday:
        lines.append(f"{name} has no weekday effect, because its rows are whole weeks apart.")
    return lines


def _completeness_line(name: str, observation: Observation, counts: Counts) -> str:
    given = observation.completeness
    if given is None and counts.log_shares is None:
        return f"The last values of {name} are taken as complete."
    how = "learnt from how earlier ones grew, with its uncertainty"
    if given is not None:
        kind = "by a delay in days of" if isinstance(given, Delay | dist.Distribution) else "given as"
        how = f"{kind} {describe_parameter(given)}"
    return f"The share of the last values of {name} that is in so far is {how}. Forecasts are of complete values."


def _signal_lines(name: str, observation: Observation) -> list[str]:
    limit = observation.detection_limit
    lines = [] if limit is None else [f"A value of {name} that is withheld or undetected is taken as below {limit:g}."]
    if observation.outliers is not None:
        lines += _parameter_lines(f"The chance that a count of {name} is a backlog or a blank", observation.outliers)
    if isinstance(observation, Survey):
        lines.append(f"Those tested for {name} are taken as a random sample of the living.")
        lines += _parameter_lines(f"The sensitivity of {name}", observation.sensitivity)
        lines += _parameter_lines(f"The specificity of {name}", observation.specificity)
    elif isinstance(observation, Measurement) and observation.scale is not None:
        lines += _parameter_lines(f"The scale of {name}", observation.scale)
    elif isinstance(observation, Measurement):
        lines.append(
            f"The scale of {name} is inferred, and constant. By default its prior is log-normal, with log standard "
            f"deviation {SCALE_SD:g}, around that at which a usual value stands for {USUAL_SHARE:.2%} of people."
        )
    return lines


def _testing_lines(testing: PositiveTests) -> list[str]:
    unused = {"background_symptoms" if testing.positives else "", "testing_rate" if testing.tests else ""}
    keys = [key for key in (*TEST_PARAMETERS, "testing_rate") if key not in unused]
    lines = [line for key in keys for line in _parameter_lines(f"In testing, {key}", getattr(testing, key))]
    if testing.tests:
        lines.append(
            f"Testing rates follow from the counts of {testing.tests}. A day with none takes the last rate known, and "
            "forecasts take the last week's."
        )
    if testing.positives:
        lines.append(
            "Symptoms from other causes are derived from the reported positivity. That uses the data twice: expected "
            "positives then match the reports in total whatever the state, unless the derived rate hits a bound."
        )
    return lines
