"""The forms that a parameter can take. Importing them lets model files find each by its tag."""

from jaxepi.binding.parameters import covariate, cycles, functions, gaussian_process, groups, steps, walk  # noqa: F401
