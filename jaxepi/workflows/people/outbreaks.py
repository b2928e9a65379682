"""``simulate_people``: an outbreak person by person, with its symptoms and any tests."""

from typing import Any

import jax
import numpy as np

from jaxepi.binding.people.layout import bind_people
from jaxepi.binding.people.model import PeopleModel
from jaxepi.compilation.devices import where_it_pays
from jaxepi.compilation.programs import program
from jaxepi.core.arguments import checked_seed
from jaxepi.core.keys import as_key, key_from
from jaxepi.data.people.contacts import Contacts
from jaxepi.data.tables.table import Source
from jaxepi.models.density import traced
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.joint import PeopleJoint
from jaxepi.models.people.simulation import simulate_states
from jaxepi.results.simulation import Outbreak


def simulate_people(model: PeopleModel, contacts: Contacts | Source, *, seed: int = 0) -> Outbreak:
    """Run a model on every day of a contact log. Parameters with priors are drawn from them.

    With the same seed, two variants of a model or a log give each person the same luck on each day.
    """
    bound = bind_people(model, contacts)
    seed = checked_seed(seed)
    with jax.enable_x64(), where_it_pays(bound.around.people):
        parameters, values = _draw(bound.joint, key_from(seed, 1))
        states = np.asarray(simulate_states(as_key(key_from(seed, 2)), bound.joint.disease, parameters, bound.around))
    return Outbreak(
        bound.states(states).rename("state"), jax.device_get(values), bound, jax.device_get(parameters), seed
    )


@program()
def _draw(joint: PeopleJoint, key: jax.Array) -> tuple[Parameters, dict[str, Any]]:
    parameters, sites = traced(joint.sample_setting, as_key(key))
    return parameters, {name: site["value"] for name, site in sites.items()}
