"""What a part of your own is built from. The interfaces themselves, such as ``Noise``, are in ``jaxepi``."""

from jaxepi.binding.observations.slot import StreamSlot
from jaxepi.binding.parameters.base import Slot
from jaxepi.binding.population.engines.base import EngineFit, FitTask
from jaxepi.binding.timeline import Timeline
from jaxepi.core.parts import Part, Variation
from jaxepi.inference.chains import Draws
from jaxepi.inference.posterior.mode import Mode
from jaxepi.inference.posterior.samplers import Sampled
from jaxepi.inference.posterior.settings import SamplerSettings
from jaxepi.models.parameters import Run, Value
from jaxepi.models.population.hazards import vector_field
from jaxepi.models.population.noises.base import Expectation
from jaxepi.models.population.ode import run_days
from jaxepi.models.population.predictive import Prediction, StreamPrediction
from jaxepi.models.population.quantities import Quantity, Sensing

__all__ = [
    "Draws",
    "EngineFit",
    "Expectation",
    "FitTask",
    "Mode",
    "Part",
    "Prediction",
    "Quantity",
    "Run",
    "Sampled",
    "SamplerSettings",
    "Sensing",
    "Slot",
    "StreamPrediction",
    "StreamSlot",
    "Timeline",
    "Value",
    "Variation",
    "run_days",
    "vector_field",
]
