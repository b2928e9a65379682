"""Everything that a trace takes for granted, in words."""

from jaxepi.binding.people.layout import BoundPeople, names_people
from jaxepi.core.person_parts import TEST_KINDS
from jaxepi.data.prior_spec import describe_parameter


def list_assumptions(bound: BoundPeople, notes: tuple[str, ...]) -> list[str]:
    """The model's structure and parameters, then what was assumed in reading the files."""
    model = bound.model
    lines = [
        *model.notes,
        *notes,
        f"The flows are {'; '.join(dict.fromkeys(model.disease.edge_names))}, in daily steps.",
    ]
    given = dict(model.parameters) | {
        f"The chance of starting as {name}": value for name, value in model.initial.items() if not names_people(value)
    }
    given |= {
        f"The chance of {name} in {where}": value
        for name, chances in model.symptoms.items()
        for where, value in chances.items()
    }
    for kind in sorted({TEST_KINDS[kind] for kind in bound.tests.table["kind"]} if bound.tests else ()):
        assay = model.assay(kind)
        given |= {
            f"The sensitivity of {kind} tests": assay.sensitivity,
            f"Their specificity ({kind})": assay.specificity,
        }
        lines.append(f"Pools of {kind} tests follow the {assay.pooling!r} rule.")
    lines += [f"{name}: {describe_parameter(value)}." for name, value in given.items()]
    lines.append(
        "Meetings that the log misses count as infection from outside. Why someone was tested is not used as evidence."
    )
    return lines + [note for part in (bound.contacts, bound.symptoms, bound.tests) if part for note in part.notes]
