"""Standard diseases. Rates are hazards per day.

``beta`` is transmission, ``sigma`` the end of latency, ``gamma`` recovery, ``mu`` death and ``omega``
the loss of immunity.
"""

from collections.abc import Callable

from jaxepi.core.disease import Disease
from jaxepi.core.flows import Infection, Transition


def sir() -> Disease:
    """Susceptible, infectious, recovered. R0 = beta / gamma."""
    return Disease(
        Infection("S", "I", by="I", rate="beta"),
        Transition("I", "R", "gamma"),
        symptomatic="I",
        recovered="R",
    )


def sis() -> Disease:
    """Recovery gives no immunity. R0 = beta / gamma."""
    return Disease(Infection("S", "I", by="I", rate="beta"), Transition("I", "S", "gamma"), symptomatic="I")


def seir() -> Disease:
    """SIR with a latent stage. R0 = beta / gamma."""
    return Disease(
        Infection("S", "E", by="I", rate="beta"),
        Transition("E", "I", "sigma"),
        Transition("I", "R", "gamma"),
        symptomatic="I",
        recovered="R",
    )


def seird() -> Disease:
    """SEIR with deaths. R0 = beta / (gamma + mu)."""
    return Disease(*seir().flows, Transition("I", "D", "mu"), symptomatic="I", recovered="R", dead="D")


def seirds() -> Disease:
    """SEIRD with waning immunity. R0 = beta / (gamma + mu)."""
    return Disease(*seird().flows, Transition("R", "S", "omega"), symptomatic="I", recovered="R", dead="D")


def han_seirds() -> Disease:
    """The SEIRDS of Han et al. (3.1): the exposed infect too, and some clear the virus without falling ill."""
    return Disease(
        Infection("S", "E", by=("E", "I"), rate="beta"),
        Transition("E", "I", "alpha_e"),
        Transition("E", "S", "alpha_s"),
        Transition("I", "R", "gamma_r"),
        Transition("I", "D", "gamma_d"),
        Transition("R", "S", "nu"),
        symptomatic="I",
        recovered="R",
        dead="D",
    )


def undetected() -> Disease:
    """SIR with detected (I) and undetected (U) cases, after Chen et al. See ``UndetectedCases`` for the parameters."""
    return Disease(
        Infection("S", {"I": "detected", "U": "rest"}, by={"I": "beta_detected", "U": "beta_undetected"}, rate=1.0),
        Transition("I", "R", "gamma_detected"),
        Transition("U", "R", "gamma_undetected"),
        symptomatic="I",
        recovered="R",
    )


DISEASES: dict[str, Callable[[], Disease]] = {
    entry.__name__: entry for entry in (sir, sis, seir, seird, seirds, han_seirds, undetected)
}
"""The catalogue by name, as model files and ``--model`` spell it."""
