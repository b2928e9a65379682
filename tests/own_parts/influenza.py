"""A preset of one's own."""

import numpy as np
import numpyro.distributions as dist

import jaxepi as je


class Influenza(je.Preset):
    """An SIR whose noise is as large as these counts' own changes from day to day."""

    def make(self, counts, population):
        changes = np.diff(np.log1p(counts["cases"].values[:, 0]))
        return je.Model(
            je.catalogue.sir(),
            population=population,
            parameters={"beta": dist.LogNormal(-0.7, 0.3), "gamma": 1 / 3},
            observe={"cases": je.Incidence("S", "I", overdispersion=float(np.nanvar(changes)) / 2)},
        )
