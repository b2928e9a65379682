"""The interface of a noise, and what makes any noise safe inside a sampler."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.compilation.programs import program
from jaxepi.core.errors import InputError
from jaxepi.core.keys import as_key, keys_from
from jaxepi.core.parts import Part, altered
from jaxepi.models.gradients import gradient_only
from jaxepi.models.population.noises.counts import ROUNDING

_STAND_IN = 0.5
"""What a cell with no report is taken to expect, which keeps its gradient finite."""
_LEAST_EXPECTED = 1e-9
"""Most distributions cannot have a mean of 0."""
_MOST_TRIALS = 1e12


class Expectation(NamedTuple):
    """What a stream expects of its reports.

    Attributes:
        mean: The expected report.
        inverse_trials: One over the people who could each have been reported, which stays finite when there are none.
            Only a noise that ``needs_trials`` has it.
    """

    mean: Any
    inverse_trials: Float[Array, "*batch row _"] | None = None

    @property
    def trials(self) -> Array:
        """The people who could each have been reported: a survey's size, or those whose ``reporting`` is by chance.

        They are integers when reports are drawn. In a density they need not be whole.
        """
        if self.inverse_trials is None:
            raise InputError("A noise that reads the trials must say so, with needs_trials = True.")
        trials = 1 / jnp.maximum(self.inverse_trials, 1 / _MOST_TRIALS)
        whole = jnp.round(trials)
        return jnp.where(jnp.abs(trials - whole) < ROUNDING, whole + gradient_only(trials), trials)


class _InWholeTrials(Expectation):
    """What reports are drawn from, since samplers take their trials as integers."""

    @property
    def trials(self) -> Array:
        # A mean of 0 has no end of trials, and any number of them gives 0.
        return jnp.clip(jnp.ceil(super().trials), 1, jnp.iinfo(jnp.int32).max // 2).astype(int)


class Noise(Part):
    """How reports scatter around what is expected. A subclass needs only ``report_distribution``.

    Each field that is no setting takes a number or a prior, as the site ``<stream>_<field>``. When the methods below
    are called, it holds that draw's value.

    Attributes:
        needs_trials: Whether it reads ``Expectation.trials``.
        unbiased: Whether its mean is the expected report. The UKF takes only a noise that says so.
        positive: Whether it allows only values above 0, so that a 0 is taken as below the detection limit.
        whole: Whether reports are whole numbers. By default its distribution is asked.
        allows_zero: Whether its distribution is sound at any expected report, 0 included, and so needs no guard.
    """

    family = "noise"
    needs_trials: ClassVar[bool] = False
    unbiased: ClassVar[bool] = False
    positive: ClassVar[bool] = False
    whole: ClassVar[bool | None] = None
    allows_zero: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flattened, _unflattened)

    @abc.abstractmethod
    def report_distribution(self, expected: Expectation) -> dist.Distribution:
        """The numpyro distribution of each report, which gives its density, its variance and its sampler."""

    def build(self, slot: Any) -> "Noise":
        """The noise with a value from the ``Slot`` in each field. By default each is 0 or more, perhaps by group."""
        given = {name: value for name, value in self.inner().items() if value is not None}
        return altered(self, **{name: slot.constant(value, name) for name, value in given.items()})

    def variance(self, expected: Expectation, uncertainty: ArrayLike = 0.0) -> Array:
        """That of a report, averaged over an expected one whose own variance is the ``uncertainty``."""
        # Two points give the average exactly for a variance that is quadratic in the mean.
        reach = jnp.minimum(jnp.sqrt(uncertainty + _LEAST_EXPECTED**2), expected.mean)
        ends = [expected._replace(mean=expected.mean + side * reach) for side in (-1, 1)]
        low, high = (Reports(self, end).around.variance for end in ends)
        return (low + high) / 2

    def draw(self, random: np.random.Generator, expected: Expectation, paired: bool) -> np.ndarray:
        """Reports by draw, row and series, in NumPy. ``paired`` ones are compared between scenarios, draw by draw."""
        keys = keys_from(random, len(expected.mean))
        with jax.enable_x64():
            reports, sound = jax.device_get(_draw_reports(self, keys, expected))
        # A few draws from a prior may be impossible, but no simulation or forecast may rest on one.
        if paired and not sound.all():
            first = np.asarray(expected.mean)[~sound][0]
            raise InputError(
                f"an argument is out of range where the expected report is {first:.4g}. Change its formulas, or the "
                "parameters that they read."
            )
        return reports

    def assumptions(self) -> dict[str, Any]:
        """Its values that a report lists apart from its description, each under the subject of a sentence."""
        return {}


def _flattened(noise: Noise) -> tuple[list[Any], Any]:
    values = {name: value for name, value in vars(noise).items() if name not in noise.settings}
    settings = tuple((name, value) for name, value in vars(noise).items() if name in noise.settings)
    return list(values.values()), (type(noise), tuple(values), settings)


def _unflattened(structure: Any, values: Any) -> Noise:
    kind, names, settings = structure
    noise = object.__new__(kind)
    vars(noise).update(zip(names, values, strict=True), **dict(settings))
    return noise


class Reports(dist.Distribution):
    """A noise around expected reports. Those not ``seen`` are 0 and add nothing. All fail unless ``feasible``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("noise", "expected", "feasible", "seen")
    support = dist.constraints.real

    def __init__(self, noise: Noise, expected: Expectation, feasible: Any = True, seen: Any = True) -> None:
        if not noise.allows_zero:
            expected = expected._replace(mean=jnp.maximum(expected.mean, _LEAST_EXPECTED))
            expected = jax.tree.map(lambda part: jnp.where(seen, part, _STAND_IN), expected)
        elif noise.whole and seen is not True:
            # A count of 0 is certain where none is expected. That keeps a missing row out of the gradient too.
            expected = expected._replace(mean=jnp.where(seen, expected.mean, 0.0))
        self.noise, self.expected, self.feasible, self.seen = noise, expected, feasible, seen
        super().__init__(batch_shape=jnp.shape(expected.mean), validate_args=False)

    @property
    def around(self) -> dist.Distribution:
        """The noise's own distribution."""
        with jax.numpy_rank_promotion("allow"):
            return self.noise.report_distribution(self.expected)

    @property
    def sound(self) -> Bool[Array, "*batch"]:
        """Where that distribution's arguments are within their ranges."""
        around = self.around
        while not around.arg_constraints and hasattr(around, "base_dist"):
            around = around.base_dist
        sound = jnp.ones(self.batch_shape, bool)
        for name, within in around.arg_constraints.items():
            # A number of trials that follows from the model need not be whole.
            if hasattr(around, name) and not dist.constraints.is_dependent(within) and not within.is_discrete:
                sound &= jnp.broadcast_to(within(getattr(around, name)), self.batch_shape)
        return sound

    @jax.numpy_rank_promotion("allow")
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        around = self.around
        if self.noise.allows_zero:
            terms = around.log_prob(value)
            terms = terms if self.noise.whole else jnp.where(self.seen, terms, 0.0)
        else:
            terms = around.log_prob(jnp.where(self.seen, value, 1.0 if around.support.is_discrete else _STAND_IN))
            terms = jnp.where(self.seen, jnp.where(self.sound & ~jnp.isnan(terms), terms, -jnp.inf), 0.0)
        return terms + jnp.where(self.feasible, 0.0, -jnp.inf)

    def log_cdf(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        around = self.around
        return around.log_cdf(value) if hasattr(around, "log_cdf") else jnp.log(around.cdf(value))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        in_whole_people = Reports(self.noise, _InWholeTrials(*self.expected))
        return in_whole_people.around.expand(self.batch_shape).sample(key, sample_shape)


@program()
def _draw_reports(noise: Noise, keys: Array, expected: Expectation) -> tuple[Array, Array]:
    def one(key: Array, noise: Noise, expected: Expectation) -> tuple[Array, Array]:
        reports = Reports(noise, expected)
        return reports.sample(as_key(key)), reports.sound

    # Under vmap, a sampler that chooses between rejection loops would run them all, even those that hardly end.
    return jax.lax.map(lambda draw: one(*draw), (keys, noise, expected))
