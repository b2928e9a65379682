"""Cori et al.'s (2013) estimate of R(t), as EpiEstim gives it by default, for the studies to stand beside."""

import numpy as np
import scipy.stats


def weekly_r(incidence, serial_interval, window=7, prior_mean=5.0, prior_sd=5.0):
    """The gamma posterior of R over each window of days. The first ends on day ``window``, counting from 0."""
    infectiousness = np.convolve(incidence, serial_interval)[: len(incidence)]
    cases, pressure = (np.convolve(x[1:], np.ones(window), "valid") for x in (incidence, infectiousness))
    return scipy.stats.gamma((prior_mean / prior_sd) ** 2 + cases, scale=1 / (prior_mean / prior_sd**2 + pressure))
