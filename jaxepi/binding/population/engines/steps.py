"""The steps of the random engines, and the noise that needs them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxepi.binding.numbers import is_traced
from jaxepi.core.descriptions import PopulationDescription
from jaxepi.core.disease import noise_of
from jaxepi.core.errors import InputError
from jaxepi.core.findings import announce
from jaxepi.core.flows import Transition
from jaxepi.core.randomness import Stepping
from jaxepi.core.stages import is_staged
from jaxepi.models.flows import rate_of
from jaxepi.models.population.joint import JointModel
from jaxepi.models.population.step_size import fastest_rate, typical_rates

_RATE_TIMES_STEP = 0.25
_MOST_STEPS, _MOST_STEPS_WITH_STAGES = 16, 128
_LENGTHENING_RATE = 0.3
"""A stage's rate times the step, above which it lasts over 15% too long."""


def with_steps(model: PopulationDescription, joint: JointModel) -> JointModel:
    """The joint model as a jump SDE if it has noise, or else in discrete time, with steps that suit its rates."""
    stepping = model.stepping or Stepping()
    staged = is_staged(joint.disease)
    most = _MOST_STEPS_WITH_STAGES if staged else _MOST_STEPS
    steps = stepping.steps_per_day or int(np.clip(np.ceil(fastest_rate(joint) / _RATE_TIMES_STEP), 1, most))
    if joint.shocks is not None:
        return replace(joint, steps_per_day=steps)
    if staged and stepping.probability == "exponential" and not is_traced((joint.rates, joint.mixing)):
        announce(_lengthened_stages(model, joint, steps), stacklevel=4, code="odd-model")
    return replace(joint, stepping=replace(stepping, steps_per_day=steps))


def _lengthened_stages(model: PopulationDescription, joint: JointModel, steps: int) -> Iterator[str]:
    """Each stage lasts a step at least, so many stages in few steps do not keep their mean."""
    rates = typical_rates(joint)
    for flow in model.disease.flows:
        if not isinstance(flow, Transition) or flow.stages == 1:
            continue
        rate_per_step = float(rate_of(flow, rates)) / steps
        if rate_per_step > _LENGTHENING_RATE:
            lengthening = rate_per_step / -np.expm1(-rate_per_step)
            yield (
                f"At {steps} step(s) a day, the {flow.stages} stages of {flow.source} last {lengthening:.2g} times as "
                "long as their rate says. Take more steps with Stepping."
            )


def check_no_gamma_noise(model: PopulationDescription, engine: str, suitable: str) -> None:
    """Refuse noise on a flow, which needs the chain binomial."""
    for flow, name in zip((edge.flow for edge in model.disease.edges), model.disease.edge_names, strict=True):
        if noise_of(flow) is not None:
            remedy = "Leave one kind of noise out" if model.noise else f"Use the {suitable} engine"
            raise InputError(f"The flow {name} has gamma noise, which {engine} cannot take. {remedy}.")
