"""The 1978 influenza outbreak in an English boarding school."""

import numpy as np
import numpyro.distributions as dist

from jaxepi.binding.observations.counts import Prevalence
from jaxepi.binding.population.model import Model
from jaxepi.core import catalogue
from jaxepi.data.series.counts import Counts

_IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)


def boarding_school() -> tuple[Model, Counts]:
    """An SIR model, and the boys in bed each day out of 763 (Anonymous, BMJ 1978;1:578).

    The model and priors are those of the Stan case study by Grinsztajn, Semenova, Margossian and Riou.
    """
    days = np.datetime64("1978-01-22").astype(int) + np.arange(len(_IN_BED))
    counts = Counts(days, np.array(_IN_BED, float)[:, None], np.ones((len(days), 1), int), name="in_bed")
    model = Model(
        catalogue.sir(),
        population=763,
        parameters={
            "beta": dist.TruncatedNormal(2.0, 1.0, low=0.0),
            "gamma": dist.TruncatedNormal(0.4, 0.5, low=0.0),
        },
        initial={"I": 1},
        observe={"in_bed": Prevalence("I", overdispersion=dist.Exponential(5.0))},
        notes=[
            "The counts are the boys in bed in a 1978 influenza outbreak at an English boarding school "
            "(BMJ 1978;1:578)."
        ],
    )
    return model, counts
