"""Diseases to and from the plain tables of a model file."""

from typing import Any

from jaxepi.core.catalogue import DISEASES
from jaxepi.core.disease import ROLES, Disease
from jaxepi.core.errors import InputError, check_keys, unknown_name
from jaxepi.core.flows import Ageing, Birth, Death, Flow, Infection, Transfer, Transition
from jaxepi.data.model_files.reader import Spec

_ROLES = (*ROLES, "susceptible")
_WHERE = "disease.flows"


def decode_disease(spec: Any) -> Disease:
    """A disease by its name in the catalogue, or by its flows."""
    if isinstance(spec, str):
        if spec.lower() not in DISEASES:
            raise unknown_name("disease", spec, DISEASES, "disease")
        return DISEASES[spec.lower()]()
    check_keys(spec, ("flows", *_ROLES), "disease", ["flows"])
    for key, value in spec.items():
        if not isinstance(value, list if key == "flows" else list | str):
            raise InputError(f"disease.{key}: expected a list, not {value!r}.")
    return Disease(*map(_decode_flow, spec["flows"]), **{role: spec[role] for role in _ROLES if role in spec})


def encode_disease(disease: Disease) -> Spec:
    """The inverse of ``decode_disease``."""
    roles = {role: list(getattr(disease, role)) for role in ROLES}
    return {"flows": list(map(_encode_flow, disease.flows)), "susceptible": disease.susceptible} | roles


def _decode_flow(spec: Any) -> Flow:
    check_keys(spec, spec, _WHERE)

    def options(*required: str, others: tuple[str, ...] = ()) -> Spec:
        check_keys(spec, (*required, *others), _WHERE, required)
        return {key: spec[key] for key in others if key in spec}

    if "birth" in spec:
        given = options("birth", others=("rate", "people"))
        return Birth(spec["birth"], **given)
    if "death" in spec:
        given = options("death", others=("compartments",))
        return Death(spec["death"], **given)
    if "ageing" in spec:
        options("ageing")
        return Ageing(spec["ageing"])
    if "people" in spec:
        given = options("from", "to", "people", others=("among",))
        return Transfer(spec["from"], spec["to"], spec["people"], **given)
    given = options("from", "to", "rate", others=("by", "channel", "stages", "noise", "kind"))
    if not given.keys() & {"by", "channel", "kind"}:
        return Transition(spec["from"], spec["to"], spec["rate"], **given)
    if "stages" in given:
        raise InputError(f"{_WHERE}: an infection cannot have stages. Give them to the transition that follows it.")
    return Infection(spec["from"], spec["to"], rate=spec["rate"], **given)


def _encode_flow(flow: Flow) -> Spec:
    match flow:
        case Birth():
            return {"birth": dict(flow.branches), "rate" if flow.per_person else "people": flow.rate}
        case Death():
            return {"death": flow.rate, "compartments": list(flow.compartments)}
        case Ageing():
            return {"ageing": flow.rate}
        case Transfer():
            return {"from": flow.source, "to": dict(flow.branches), "people": flow.rate, "among": list(flow.among)}
    spec: Spec = {"from": flow.source, "to": dict(flow.branches), "rate": flow.rate}
    spec |= {} if flow.noise is None else {"noise": flow.noise}
    if isinstance(flow, Infection):
        return spec | {"by": dict(flow.by), "channel": flow.channel} | ({"kind": flow.kind} if flow.kind else {})
    return spec | ({"stages": flow.stages} if flow.stages > 1 else {})
