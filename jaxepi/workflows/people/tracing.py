"""``trace``: each person's chance of being infected, from contacts, tests and symptoms."""

from collections.abc import Mapping, Sequence

import jax

from jaxepi.binding.people.assumptions import attendance_notes
from jaxepi.binding.people.explanations import doubted_positives
from jaxepi.binding.people.layout import BoundPeople, bind_people, paper_diffusion
from jaxepi.binding.people.model import PeopleModel
from jaxepi.checks.fits import not_converged
from jaxepi.compilation.devices import where_it_pays, where_it_ran
from jaxepi.compilation.memory_mappings import make_room_to_compile
from jaxepi.core import arguments
from jaxepi.core.errors import InputError
from jaxepi.core.findings import announce
from jaxepi.core.progress import stopwatch
from jaxepi.core.rates import Scalar
from jaxepi.data.people.contact_reader import as_contacts
from jaxepi.data.people.contacts import Contacts
from jaxepi.data.people.onsets import Onsets
from jaxepi.data.people.symptoms import Symptoms
from jaxepi.data.people.tests import Tests
from jaxepi.data.tables.table import Source
from jaxepi.inference.posterior.samplers import SAMPLERS
from jaxepi.inference.posterior.settings import checked_chains, checked_settings
from jaxepi.results.trace import Trace
from jaxepi.workflows.people.approximate_tracing import SMALL_LOG, ApproximateTrace, trace_approximately
from jaxepi.workflows.people.gibbs_tracing import GibbsSettings, GibbsTrace, trace_by_gibbs

METHODS = ("gibbs", "mean-field", "diffusion")

_LARGEST_FOR_GIBBS = 100_000


def trace(
    model: PeopleModel,
    contacts: Contacts | Source,
    *,
    tests: Tests | Source | None = None,
    symptoms: Symptoms | Source | None = None,
    onsets: Onsets | Source | None = None,
    method: str | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    kernel: str = "history",
    ordered: Sequence[str] = (),
    resume: Trace | None = None,
    learn: str | None = None,
    diffusion: Mapping[str, Scalar] | None = None,
    solver: str = "euler",
    progress: bool | None = None,
) -> Trace:
    """Infer everyone's compartment on every day, and the model's unknowns.

    Args:
        model: The model, with priors for what is unknown.
        contacts: Who met whom, with any groups.
        tests: A file, a data frame or ``Tests``.
        symptoms: A file, a data frame or ``Symptoms``.
        onsets: A line list, as a file, a data frame or ``Onsets``.
        method: ``"gibbs"`` is exact, ``"mean-field"`` is approximate and quick, and ``"diffusion"`` is the model
            of Ubaru et al. By default Gibbs, up to 100,000 meetings and person-days, and then mean field.
        seed: The same seed gives the same result.
        chains: How many chains.
        draws: Draws from each. By default Gibbs goes on until it converges, within a few minutes' work.
        warmup: Iterations before them.
        kernel: Gibbs redraws a person's whole ``"history"``, or as in Gholamalian et al. a ``"single_site"``.
        ordered: For Gibbs, rates that must rise, such as outside, contact and household.
        resume: An earlier Gibbs result to go on from, when days, people or evidence have been added.
        learn: For the other methods: ``"gradient"`` finds the mode, ``"nuts"`` samples, and ``"none"`` takes the
            priors' medians. By default gradient, up to 300,000 meetings and person-days, and then none.
        diffusion: Each compartment's coefficient, as a number or prior. By default the paper's: 0.25 for the
            symptomatic, and 0.1 for the other infected and the susceptible.
        solver: For diffusion, the paper's ``"euler"``, in as many steps as it needs, or diffrax's ``"adaptive"``.
        progress: Whether to show progress bars.
    """
    contacts = as_contacts(contacts)
    seed = arguments.checked_seed(seed)
    chains = checked_chains(chains)
    draws = None if draws is None else arguments.whole_number("draws", draws, 10, 1_000_000)
    warmup = None if warmup is None else arguments.whole_number("warmup", warmup, 0, 1_000_000)
    arguments.one_of("kernel", kernel, ("history", "single_site"))
    arguments.one_of("solver", solver, ("euler", "adaptive"))
    if diffusion is not None and method != "diffusion":
        raise InputError("Diffusion coefficients apply to the diffusion method only.")
    if method == "diffusion" and diffusion is None:
        diffusion = paper_diffusion(model.disease)
    make_room_to_compile()
    bound = bind_people(model, contacts, symptoms, tests, diffusion, onsets)
    notes = [] if method else [_choice(bound)[1]]
    method = arguments.one_of("method", method or _choice(bound)[0], METHODS)
    if bound.tests is None and bound.symptoms is None and bound.onsets is None:
        notes.append("There are no tests or symptoms, so the risks follow from the contacts and the priors alone.")
    earlier = resume.traced if resume is not None else None
    if not isinstance(earlier, GibbsTrace | None) or (method != "gibbs" and (earlier or ordered)):
        raise InputError("resume and ordered apply to the gibbs method only.")
    notes += attendance_notes(contacts)
    said = len(announce(notes, code="method"))
    run: GibbsTrace | ApproximateTrace
    with jax.enable_x64(), where_it_pays(len(contacts.people) * (chains if method == "gibbs" else 1)):
        place = where_it_ran()
        if method == "gibbs":
            run = trace_by_gibbs(
                bound,
                GibbsSettings(
                    kernel=kernel,
                    ordered=tuple(ordered),
                    chains=chains,
                    warmup=warmup,
                    draws=draws,
                    seed=seed,
                    progress=progress,
                ),
                earlier,
            )
        else:
            learn = arguments.one_of(
                "way to learn",
                learn or ("gradient" if bound.around.size <= SMALL_LOG else "none"),
                ("gradient", "nuts", "none"),
            )
            count = draws or (1000 if learn == "nuts" else 50)
            sampler = {"nuts": SAMPLERS["nuts"], "gradient": SAMPLERS["laplace"], "none": None}[learn]
            settings = checked_settings(chains=chains, warmup=warmup or 450, draws=count, seed=seed, progress=progress)
            with stopwatch(f"Tracing by {method}", progress):
                run = trace_approximately(bound, method == "diffusion", solver, sampler, settings)
            if learn == "none" and run.posterior.data_vars:
                notes.append(
                    "The rates were not learnt, but taken at their priors' medians. To learn them, "
                    "give --learn gradient."
                )
    announce([*notes[said:], *doubted_positives(run), *not_converged(run.verdict)], code="method")
    return Trace(model, contacts, method, run, tuple(notes), place)


def _choice(bound: BoundPeople) -> tuple[str, str]:
    size = bound.around.size
    if bound.around.places is not None:
        return "mean-field", "The mean-field method was chosen, because there are surface tests or cleanings."
    method = "gibbs" if size <= _LARGEST_FOR_GIBBS else "mean-field"
    return method, f"The {method} method was chosen for a log of {size:,} meetings and person-days."
