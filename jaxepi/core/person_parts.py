"""Descriptions that belong to models of individual people."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from jaxepi.core.disease import Disease, with_flows
from jaxepi.core.errors import unknown_name
from jaxepi.core.flows import Flow, Infection, altered
from jaxepi.core.rates import Constant, Scalar

TEST_KINDS = ("infection", "recovery", "surface")
PLACE_DECAY = "place_decay"


@dataclass(frozen=True)
class PerPerson:
    """Partial pooling: each person's rate is ``centre * exp(Normal(0, spread))``.

    Args:
        centre: A number or prior, shared or by group.
        spread: A number or prior. By default log-normal, with median 0.3 and log standard deviation 0.6.
    """

    centre: Constant
    spread: Scalar | None = None


@dataclass(frozen=True)
class Assay:
    """A kind of test.

    Args:
        sensitivity: The chance of a positive result if there is something to detect; a number or a prior.
        specificity: The chance of a negative one if there is not.
        pooling: With ``"any"``, one detectable member makes a pool detectable. With ``"linear"``, the result is
            as if one member had been picked at random (Gholamalian et al., equation 1).
        detects: The compartments that it detects. By default the infectious, or for a recovery test the recovered.
    """

    sensitivity: Scalar = 0.85
    specificity: Scalar = 0.99
    pooling: Literal["any", "linear"] = "any"
    detects: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.pooling not in ("any", "linear"):
            raise unknown_name("pooling", self.pooling, ("any", "linear"))


def person_level(disease: Disease) -> Disease:
    """The disease with each transmission rate ``beta`` renamed ``beta_per_contact``.

    That is a hazard per day and unit of contact weight, a different quantity from a population's rate.
    """

    def renamed(flow: Flow) -> Flow:
        if not isinstance(flow, Infection) or not flow.by or not isinstance(flow.rate, str):
            return flow
        return altered(flow, rate=f"{flow.rate}_per_contact")

    return with_flows(disease, map(renamed, disease.flows))
