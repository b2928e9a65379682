"""Independent solutions by SciPy, and what the tests of the model language share."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je


def solved(field, initial, days):
    """States at times 0 to ``days``. ``field(t, day, state)`` may change from one day to the next."""
    states = [np.asarray(initial, float)]
    for day in range(days):

        def flat(time, state, day=day):
            return np.ravel(field(time, day, state.reshape(states[0].shape)))

        end = solve_ivp(flat, (day, day + 1), states[-1].ravel(), "DOP853", rtol=1e-11, atol=1e-9).y[:, -1]
        states.append(end.reshape(states[0].shape))
    return np.array(states)


def assert_trajectory(simulation, expected):
    np.testing.assert_allclose(simulation.states.values, expected, rtol=1e-5, atol=1e-4)


def sir(**parts):
    parameters = {"beta": 0.5, "gamma": 0.2} | parts.pop("parameters", {})
    return je.Model(
        parts.pop("disease", je.catalogue.sir()),
        **{"population": 1e5, "initial": {"I": 100}, "parameters": parameters} | parts,
    )
