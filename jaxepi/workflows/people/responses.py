"""How each person's risk tomorrow depends on their strongest contacts, for polynomial chaos."""

import numpy as np

from jaxepi.inference.people.neighbour_chaos import Neighbours, Response
from jaxepi.inference.people.risk_models import RiskModel
from jaxepi.models.flows import lookup, members
from jaxepi.models.people.chains import Parameters, contagions


def responses_of(
    model: RiskModel, parameters: Parameters, probabilities: np.ndarray, tomorrow: np.ndarray, day: int, count: int
) -> tuple[Response, np.ndarray]:
    """The inputs of ``expand_responses`` on a day. A gain is hazard, or diffusion, per unit of a contact's risk."""
    disease, people = model.joint.disease, model.around.people
    infected = members(disease, disease.infected)
    gains = {channel: np.zeros(len(infected)) for channel in model.around.meetings}
    for flow in contagions(disease):
        for name, level in flow.by:
            hazard = np.mean(lookup(flow.rate, parameters.rates)) * np.mean(lookup(level, parameters.rates))
            gains[flow.channel][disease.index(name)] += hazard
    parts = []
    for channel, rows in model.around.meetings.items():
        start = np.asarray(rows.start)[day]
        first, second, weight = (
            np.asarray(column)[start : start + np.asarray(rows.count)[day]] for column in rows.columns
        )
        gain = np.asarray(parameters.diffusion)[infected].mean() if model.diffusing else gains[channel].max()
        parts.append((first, second, gain * weight))
    first, second, weight = map(np.concatenate, zip(*parts, strict=True))
    risk = infected @ probabilities[max(day - 99, 0) : day + 1]
    neighbours = Neighbours.strongest(first, second, weight, risk.std(axis=0), count)
    if model.diffusing:
        # Over a whole day, diffusion cannot take a person past their contacts' mean.
        degree = np.bincount(np.concatenate([first, second]), np.tile(weight, 2), people)
        neighbours = neighbours._replace(
            weights=neighbours.weights * (-np.expm1(-degree) / np.maximum(degree, 1e-12))[:, None]
        )
    theirs = risk[:, neighbours.who]
    return Response(infected @ tomorrow, neighbours.weights, theirs[-1]), theirs.swapaxes(0, 1)
