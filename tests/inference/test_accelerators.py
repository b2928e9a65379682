"""The accelerator's path, taken on a CPU; and what its programs would be on a GPU."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr

import jaxepi as je
from jaxepi.compilation import devices
from jaxepi.compilation.devices import laid_side_by_side
from jaxepi.compilation.programs import Program
from jaxepi.inference import lanes
from jaxepi.inference.posterior.nuts import NUTS
from jaxepi.inference.posterior.target import Target
from jaxepi.models.population.reproduction import leading_eigenvalue
from jaxepi.workflows.population.plan import FitPlan
from tests.kernels.test_transformations import EVIDENCE, PEOPLE

pytestmark = pytest.mark.usefixtures("quietly")

TOWNS = je.Model(
    je.catalogue.seir(),
    population={"north": 4000, "south": 9000},
    mixing=[[1, 0.2], [0.1, 1]],
    parameters={"beta": dist.LogNormal(-0.8, 0.2), "sigma": 0.4, "gamma": 0.25},
    initial={"I": 40},
    observe={"cases": je.Incidence("E", "I", overdispersion=0.1)},
)
ROWS = pd.MultiIndex.from_product([range(8), TOWNS.groups], names=["day", "group"])
COUNTS = je.read_counts(pd.Series(np.repeat([3, 8, 11, 14, 13, 18, 19, 17], 2), ROWS), group_column="group")
BRIEFLY = {"draws": 10, "warmup": 1, "chains": 2}


def matrices():
    random = np.random.default_rng(0)
    dense = random.random((6, 6))
    yield dense
    yield 1e6 * dense - np.diag(random.uniform(0, 1e7, 6))
    yield np.roll(np.diag(random.uniform(0.1, 9, 6)), 1, axis=0)  # A cycle, such as host to vector to host.
    yield np.triu(dense)
    yield np.diag([2.0, 2.0 - 1e-9, 0, 0, 1, 1])
    yield np.eye(6) + np.eye(6, k=1)
    yield np.triu(dense, 1)


def test_the_leading_eigenvalue_needs_only_products(float64):
    stack = np.stack(list(matrices()))
    with laid_side_by_side(True):
        program = jax.jit(jax.vmap(leading_eigenvalue))
        assert "custom_call" not in program.lower(stack).as_text()
        np.testing.assert_allclose(program(stack), np.linalg.eigvals(stack).real.max(axis=1), rtol=1e-8, atol=1e-12)
        gradient = jax.grad(leading_eigenvalue)(stack[0])
    np.testing.assert_allclose(gradient, jax.grad(leading_eigenvalue)(stack[0]), rtol=1e-6)


def test_narrow_work_stays_on_the_cpu_unless_a_device_was_chosen(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu, enough = jax.devices("cpu")[0], devices.WIDTH_A_CORE * devices.core_count()
    with devices.where_it_pays(enough - 1):
        assert jax.config.jax_default_device == cpu
        assert "not on the accelerator" in devices.where_it_ran()
    with devices.where_it_pays(enough):
        assert jax.config.jax_default_device is None
    with jax.default_device("gpu"), devices.where_it_pays(1):
        assert jax.config.jax_default_device == "gpu"
    monkeypatch.setattr(devices, "chosen_devices", lambda: [SimpleNamespace(platform="gpu", device_kind="H100")])
    assert (devices.where_it_ran(), devices.side_by_side()) == ("It ran on the GPU (H100).", True)


def test_the_cap_on_chains_lifts():
    options = {"engine": "ode", "particles": None, "method": "chees", "replay": 0, "seed": 0, "progress": False}
    with pytest.raises(je.InputError, match="256"):
        FitPlan.of(**options, chains=1024, warmup=100, draws=100)
    with laid_side_by_side(True):
        assert FitPlan.of(**options, chains=1024, warmup=100, draws=100).settings.chains == 1024


def loops_in(jaxpr):
    """Each loop's length, or ``None`` if it is not fixed, with the loops inside it."""
    found = []
    for equation in jaxpr.eqns:
        parts = jax.tree.leaves(list(equation.params.values()))
        bodies = [getattr(x, "jaxpr", x) for x in parts if isinstance(x, Jaxpr | ClosedJaxpr)]
        inner = [loop for body in bodies for loop in loops_in(body)]
        is_loop = equation.primitive.name in ("scan", "while")
        found += [(equation.params.get("length"), inner)] if is_loop else inner
    return found


class Traced(Exception):
    """Ends a run at its first program, with that program's loops and how many calls it would take."""


def first_program(monkeypatch, run):
    def traced(self, task, member_of, **_):
        own = np.arange(min(len(member_of), self._width))

        def call(arguments):
            arguments = self._filled((member_of[own], arguments))
            jaxpr = lanes.along_lanes._nested.trace(arguments, self._shelf(0), *self._fixed).jaxpr
            raise Traced(loops_in(jaxpr.jaxpr), -(-len(member_of) // self._width))

        task(call, own)

    with monkeypatch.context() as patch, jax.enable_x64(), pytest.raises(Traced) as ended:  # noqa: PT012
        patch.setattr(lanes.Lanes, "map", traced)
        run()
    return ended.value.args


def test_the_steps_in_a_row_do_not_grow_with_the_series_or_the_draws(monkeypatch):
    from jaxepi.binding.population.engines import batches
    from jaxepi.binding.population.engines.forward import Request

    plan = FitPlan.of(engine="ode", particles=None, method="nuts", replay=0, seed=0, progress=False, **BRIEFLY)
    _, bound, density, *_ = plan.laid_out(TOWNS, COUNTS)

    def sampling(series):
        target = Target.of([density] * series, NUTS)
        return first_program(monkeypatch, lambda: target(np.arange(4 * series) // 4, np.zeros((4 * series, 1, 1))))

    def predicting(series, draws):
        request = Request(bound.joint, {"beta": np.full(draws, 0.4)}, bound.joint.days)
        return first_program(monkeypatch, lambda: batches.predict(plan.engine, [request] * series))

    with laid_side_by_side(True):
        assert sampling(1) == sampling(200)
        assert predicting(1, 10) == predicting(1, 4000) == predicting(200, 250)
    # In turn, as on a CPU, they do.
    assert predicting(1, 4000)[1] > predicting(1, 10)[1]
    assert predicting(1, 10)[0][0][0] == 250


def fitted(**options):
    fit = je.fit(TOWNS, COUNTS, **BRIEFLY | options)
    ahead = fit.forecast(3)
    return fit.posterior["beta"], fit.summary["mean"], ahead.expected["cases"], ahead.reproduction_number()


def each():
    model = TOWNS.replace(population=5000, mixing=None)
    fits = je.fit_each(model, COUNTS, {"north": 4000, "south": 9000}, **BRIEFLY)
    return [ahead.expected["cases"] for ahead in fits.forecast(3).values()]


WORKFLOWS = {
    "ode": fitted,
    "each": each,
    "chees": lambda: fitted(method="chees", chains=4, warmup=5),
    "ukf": lambda: fitted(engine="ukf"),
    "particle": lambda: fitted(engine="particle", particles=16),
    "gibbs": lambda: [je.trace(PEOPLE, **EVIDENCE, method="gibbs", draws=20).probabilities],
    "mean-field": lambda: [je.trace(PEOPLE, **EVIDENCE, method="mean-field", learn="none").probabilities],
    "diffusion": lambda: [je.trace(PEOPLE, **EVIDENCE, method="diffusion", learn="none").probabilities],
}


def thorough_but(*names):
    return [pytest.param(name, marks=() if name in names else pytest.mark.thorough) for name in WORKFLOWS]


@pytest.mark.slow
@pytest.mark.parametrize("name", thorough_but("ode"))
def test_side_by_side_gives_the_same_answers_and_lowers_for_cuda(name, monkeypatch):
    lowered, call, with_last = {}, Program.__call__, Program.with_last

    def lower(program, *arguments):
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return
        traced = program._nested.trace(*arguments)
        if id(traced.jaxpr) not in lowered:
            lowered[id(traced.jaxpr)] = traced, traced.lower(lowering_platforms=("cuda",)).as_text()

    in_turn = WORKFLOWS[name]()
    monkeypatch.setattr(Program, "__call__", lambda self, *given: lower(self, *given) or call(self, *given))
    monkeypatch.setattr(
        Program,
        "with_last",
        lambda self, *fixed: lambda first: lower(self, first, *fixed) or with_last(self, *fixed)(first),
    )
    with laid_side_by_side(True):
        side_by_side = WORKFLOWS[name]()
    for ours, usual in zip(side_by_side, in_turn, strict=True):
        np.testing.assert_allclose(ours, usual, rtol=1e-3, atol=1e-9)
    assert lowered
    assert not [text for _, text in lowered.values() if "geev" in text or "lapack" in text or "callback" in text]
