"""How each person's risk tomorrow depends on their strongest contacts, for polynomial chaos."""

import numpy as np

from jaxepi.core.person_parts import venue_of
from jaxepi.inference.people.mean_field import Beliefs
from jaxepi.inference.people.neighbour_chaos import Neighbours, Response
from jaxepi.models.flows import lookup, members
from jaxepi.models.people.arrays import PeopleArrays
from jaxepi.models.people.chains import Parameters, contagions


def responses_of(
    arrays: PeopleArrays, parameters: Parameters, beliefs: Beliefs, day: int, count: int, diffusing: bool
) -> tuple[Response, np.ndarray]:
    """The inputs of ``expand_responses`` on a day. A gain is hazard, or diffusion, per unit of a contact's risk."""
    disease, people = arrays.joint.disease, arrays.around.people
    probabilities = np.asarray(beliefs.probabilities)
    tomorrow = np.asarray(beliefs.tomorrow if day + 1 == len(probabilities) else beliefs.predicted[day + 1])
    infected = members(disease, disease.infected)
    gains = {venue: np.zeros(len(infected)) for venue in arrays.around.meetings}
    for flow in contagions(disease):
        for name, level in flow.by:
            hazard = np.mean(lookup(flow.rate, parameters.rates)) * np.mean(lookup(level, parameters.rates))
            gains[venue_of(flow)][disease.index(name)] += hazard
    parts = []
    for venue in arrays.around.meetings:
        first, second, weight = arrays.around.pairs_on(venue, day)
        gain = np.asarray(parameters.diffusion)[infected].mean() if diffusing else gains[venue].max()
        parts.append((first, second, gain * weight))
    first, second, weight = map(np.concatenate, zip(*parts, strict=True))
    risk = infected @ probabilities[max(day - 99, 0) : day + 1]
    neighbours = Neighbours.strongest(first, second, weight, risk.std(axis=0), count)
    if diffusing:
        # Over a whole day, diffusion cannot take a person past their contacts' mean.
        degree = np.bincount(np.concatenate([first, second]), np.tile(weight, 2), people)
        neighbours = neighbours._replace(
            weights=neighbours.weights * (-np.expm1(-degree) / np.maximum(degree, 1e-12))[:, None]
        )
    theirs = risk[:, neighbours.who]
    return Response(infected @ tomorrow, neighbours.weights, theirs[-1]), theirs.swapaxes(0, 1)
