"""``simulate_people``: an outbreak person by person, with its symptoms and any tests."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from jaxepi.data.contact_reader import as_contacts
from jaxepi.data.contacts import Contacts
from jaxepi.data.dates import span_text
from jaxepi.data.frames import Frame, as_pandas
from jaxepi.data.symptoms import Symptoms
from jaxepi.data.tables import Source
from jaxepi.data.tests import Tests, read_tests
from jaxepi.inference.keys import as_key, key_from
from jaxepi.models.density import HANDLERS
from jaxepi.models.people.chains import Parameters
from jaxepi.models.people.joint import PeopleJoint
from jaxepi.models.people.simulation import simulate_states
from jaxepi.workflows.arguments import checked_seed
from jaxepi.workflows.people.binding import BoundPeople, bind_people
from jaxepi.workflows.people.labelling import by_person
from jaxepi.workflows.people.model import PeopleModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Outbreak:
    """One simulated outbreak. ``simulate_people`` makes these.

    Attributes:
        states: By date and person, a position in the disease's compartments.
        parameters: The values that were drawn from the priors.
    """

    states: xr.DataArray
    parameters: dict[str, np.ndarray]
    _bound: BoundPeople = field(repr=False)
    _setting: Parameters = field(repr=False)
    _seed: int = field(repr=False)

    @property
    def infected(self) -> xr.DataArray:
        """By date and person, whether they are infected."""
        disease = self._bound.model.disease
        return self.states.isin(disease.indices(disease.infected))

    def totals(self) -> xr.DataArray:
        """People by date and compartment."""
        names = self._bound.model.disease.compartments
        counts = np.stack([np.bincount(day, minlength=len(names)) for day in self.states.values])
        return xr.DataArray(counts, {"date": self.states["date"], "compartment": list(names)}, ("date", "compartment"))

    def symptoms(self) -> Symptoms:
        """Everyone's symptoms on every day."""
        chances = np.asarray(self._setting.symptoms)[:, self.states.values].swapaxes(0, 1)
        shown = np.random.default_rng(key_from(self._seed, 3)).random(chances.shape) < chances
        return Symptoms(self._bound.contacts, tuple(self._bound.model.symptoms), shown.astype(np.int8))

    def tests(self, schedule: Frame | Tests) -> Tests:
        """Results for a table of ``time``, a ``person`` or ``group``, and perhaps ``kind`` and ``pool``."""
        bound = self._bound
        planned = schedule
        if not isinstance(planned, Tests):
            planned = read_tests(as_pandas(planned).assign(result=1), bound.contacts)
        tests = planned.table
        test = planned.members["test"].to_numpy()
        evidence = bound.evidence
        kind, day = tests["kind"].to_numpy(), tests["day"].to_numpy()
        detectable = np.asarray(evidence.detects)[kind[test], self.states.values[day[test], planned.members["person"]]]
        positives = np.bincount(test, detectable, len(tests))
        share = np.where(
            np.asarray(evidence.linear)[kind], positives / np.bincount(test, minlength=len(tests)), positives > 0
        )
        hit = np.asarray(self._setting.sensitivity)[kind]
        false = np.asarray(self._setting.false_positive)[kind]
        positive = np.random.default_rng(key_from(self._seed, 4)).random(len(tests)) < false + (hit - false) * share
        return replace(planned, table=tests.assign(result=positive.astype(int)), notes=())

    def plot(self) -> "Figure":
        """People by days, coloured by compartment."""
        from jaxepi.report.people_plots import plot_compartments

        return plot_compartments(self.states, self._bound.model.disease.compartments)

    def plot_graph(self, dates: Any = None) -> "Figure":
        """The contact graph on some dates, with the infected marked."""
        from jaxepi.report.people_plots import plot_graph

        return plot_graph(self._bound.contacts, self.infected, dates)

    def __repr__(self) -> str:
        return (
            f"Outbreak({int(self.infected.any('date').sum()):,} of {self.states.sizes['person']:,} people infected, "
            f"{span_text(self._bound.contacts.dates)})"
        )


def simulate_people(model: PeopleModel, contacts: Contacts | Source, *, seed: int = 0) -> Outbreak:
    """Run a model on every day of a contact log. Parameters with priors are drawn from them.

    With the same seed, two variants of a model or a log give each person the same luck on each day.
    """
    contacts = as_contacts(contacts)
    bound, seed = bind_people(model, contacts), checked_seed(seed)
    with jax.enable_x64():
        parameters, values = _draw(bound.joint, key_from(seed, 1))
        states = np.asarray(simulate_states(as_key(key_from(seed, 2)), bound.joint.disease, parameters, bound.around))
    return Outbreak(
        by_person(states, contacts).rename("state"), jax.device_get(values), bound, jax.device_get(parameters), seed
    )


@jax.jit
def _draw(joint: PeopleJoint, key: jax.Array) -> tuple[Parameters, dict[str, Any]]:
    with HANDLERS, handlers.trace() as sites, handlers.seed(rng_seed=as_key(key)):
        parameters = joint.sample_setting()
    return parameters, {name: site["value"] for name, site in sites.items()}
