"""The noise of reports. Importing each kind lets observations and model files find it by its tag."""

from jaxepi.models.population.noises import families, formulas  # noqa: F401
