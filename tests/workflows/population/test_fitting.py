"""From counts to a posterior, a forecast, a saved fit and a report. These tests share their compiled fits."""

import html
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import jaxepi as je
from jaxepi.checks.predictions import poor_fit
from jaxepi.compilation.programs import Program
from jaxepi.results.arviz_bridge import arviz
from jaxepi.results.storage import FORMAT_VERSION
from tests.conftest import ROOT

SAVED = ROOT / "tests" / "saved"


@pytest.mark.parametrize(("name", "mean", "sd"), [("beta", 1.736, 0.054), ("gamma", 0.542, 0.046), ("R0", 3.22, 0.28)])
def test_the_demo_agrees_with_stan(demo_fit, name, mean, sd):
    row, draws = demo_fit.summary.loc[name], demo_fit.posterior[name].values
    # Stan's run has its own error, at an effective size of about 2,500, and its figures are rounded.
    rounding = 0.005 if name == "R0" else 0.0005
    assert abs(row["mean"] - mean) < 3 * sd * np.sqrt(1 / row["ess_bulk"] + 1 / 2500) + rounding
    assert abs(row["sd"] - sd) < 3 * np.sqrt(2) * float(np.squeeze(arviz().mcse(draws, method="sd"))) + rounding
    assert demo_fit.converged
    assert not demo_fit.misfits


def test_arviz_takes_the_fit(demo_fit):
    idata = demo_fit.idata
    assert idata.log_likelihood["in_bed"].dims == ("chain", "draw", "date")
    assert idata.observed_data["in_bed"].sel(date="1978-01-27") == 298
    assert idata.prior_predictive["in_bed"].shape[2] == idata.posterior_predictive["in_bed"].shape[2] == 14
    prior = idata.prior["beta"].values.ravel()
    assert abs(prior.mean() - 2.055) < 4 * prior.std() / np.sqrt(len(prior))
    assert arviz().loo(idata, pointwise=True).pareto_k.shape == (14,)
    assert "beta" in arviz().summary(idata).index
    assert not jax.config.read("jax_enable_x64")


def test_new_data_of_the_same_shape_compile_nothing_and_a_seed_repeats(demo_fit):
    model, counts = je.boarding_school()
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    other = je.fit(model, replace(counts, values=counts.values + 1), seed=0)
    assert not compiled
    jax.jit(lambda x: x + 1)(1)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled
    assert other.summary.loc["beta", "mean"] != demo_fit.summary.loc["beta", "mean"]
    assert je.fit(model, counts, seed=0).posterior.equals(demo_fit.posterior)


def test_a_short_run_and_the_quick_look_say_that_they_did_not_converge(demo_fit):
    with pytest.warns(je.JaxepiWarning, match="did not converge.*Take more draws"):
        assert not je.fit(*je.boarding_school(), draws=20).converged
    with pytest.warns(je.JaxepiWarning, match="Laplace"):
        quick = je.fit(*je.boarding_school(), method="laplace")
    assert quick.summary.loc["beta", "mean"] == pytest.approx(1.736, abs=0.02)


def test_scenarios_share_their_random_numbers(demo_fit):
    slower = demo_fit.forecast(7, scenario=je.Scale("gamma", 0.5, "1978-02-08"))
    change = (slower.counts["in_bed"] - slower.baseline.counts["in_bed"]).values
    assert np.all(change[:, :3] == 0)
    assert np.all(change[:, 3:] >= 0)
    assert change[:, -1].mean() > 1
    for scale, message in (
        (je.Scale("gama", 2, "1978-02-08"), "Did you mean"),
        (je.Scale("beta", 2, "1979-01-01"), "must start"),
    ):
        with pytest.raises(je.InputError, match=message):
            demo_fit.forecast(7, scenario=scale)


def test_a_saved_fit_is_whole_and_opens_in_arviz(demo_fit, tmp_path):
    demo_fit.save(tmp_path / "fit.nc")
    loaded = je.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.forecast(7).to_frame(), demo_fit.forecast(7).to_frame())
    pd.testing.assert_frame_equal(loaded.summary, demo_fit.summary)
    assert (loaded.verdict, loaded.assumptions) == (demo_fit.verdict, demo_fit.assumptions)
    np.testing.assert_array_equal(
        arviz().from_netcdf(tmp_path / "fit.nc").posterior["beta"], demo_fit.posterior["beta"]
    )


@pytest.mark.slow
def test_a_function_cannot_be_saved_but_its_fit_opens(demo_fit, tmp_path):
    model = demo_fit.model.replace(parameters={"gamma": je.Forced(demo_fit.model.parameters["gamma"], lambda t: 1.0)})
    replace(demo_fit, _fitted=replace(demo_fit._fitted, model=model, groups=demo_fit._fitted.all_groups)).save(
        tmp_path / "fit.nc"
    )
    with pytest.raises(je.InputError, match=r"load_fit\(path, model=model\)"):
        je.load_fit(tmp_path / "fit.nc").forecast(7)
    forecast = je.load_fit(tmp_path / "fit.nc", model=model).forecast(7)
    np.testing.assert_allclose(forecast.expected["in_bed"], demo_fit.forecast(7).expected["in_bed"], rtol=1e-9)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_version_still_opens_and_forecasts_the_same(version, quietly):
    expected = pd.read_csv(SAVED / f"version_{version}_expected.csv")["mean"]
    forecast = je.load_fit(SAVED / f"version_{version}.nc").forecast(len(expected))
    np.testing.assert_allclose(forecast.expected["cases"].mean("draw"), expected, rtol=1e-4)


def test_the_demo_command_and_a_scenario_on_its_fit(demo_fit, run, tmp_path):
    code, out, _ = run("demo", "--out", tmp_path)
    assert (code, "converged" in out) == (0, True)
    assert (tmp_path / "summary.csv").read_text().startswith("parameter,mean,sd,q5,q95,ess_bulk,r_hat,ess_tail\nR0,3.2")
    assert (tmp_path / "forecast.csv").read_text().startswith("date,series,quantile,value\n1978-02-05,in_bed,0.01,")
    page = (tmp_path / "report.html").read_text()
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert all(assumption in html.unescape(page) for assumption in demo_fit.assumptions)
    scenario = ("--horizon", 7, "--scale", "gamma=0.5@1978-02-08", "--out", tmp_path / "scenario")
    assert run("forecast", tmp_path / "fit.nc", *scenario)[0] == 0
    assert "gamma is multiplied by 0.5" in (tmp_path / "scenario" / "report.html").read_text()

    earlier = (tmp_path / "forecast.csv").read_bytes()
    (tmp_path / "fit.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:100_000])
    code, _, error = run("forecast", tmp_path / "fit.nc", "--out", tmp_path)
    assert (code, "cut off" in error, (tmp_path / "forecast.csv").read_bytes()) == (2, True, earlier)


@pytest.mark.slow
@pytest.mark.thorough
def test_weekly_groups_with_two_streams_and_awkward_names(run, write, tmp_path):
    names = ["=1+1", "<b>$x^$</b>"]
    truth = je.Model(
        je.catalogue.seird(),
        population=dict(zip(names, [2e5, 4e5], strict=True)),
        parameters={"beta": [0.3, 0.22], "sigma": 1 / 3, "gamma": 0.2, "mu": 0.004},
        initial={"infected": 500},
        observe={
            "cases": je.Incidence("E", "I", reporting=0.3, overdispersion=0.005),
            "deaths": je.Incidence("I", "D", delay=dist.Gamma(4.0, 1 / 3), noise="poisson"),
        },
    )
    counts = je.simulate(truth, 98, start="2024-01-01", period=7).to_counts()
    frame = counts["cases"].to_frame().assign(deaths=counts["deaths"].to_frame()["count"]).drop(index=8)
    data = write(frame.to_csv(index=False))
    sizes = write(f"group,population\n{names[1]},4e5\n{names[0]},2e5", "n.csv")
    flags = ("--count-column", "count", "--group-column", "group", "--stream", "deaths=deaths", "--start", "2024-02-10")
    out = tmp_path / "out"
    code, _, error = run("fit", data, "--model", "seird", "--population", sizes, *flags, "--draws", 50, "--out", out)
    assert (code, error.count("did not converge")) == (3, 1)
    mu = pd.read_csv(out / "summary.csv", index_col=0).loc["mu"]
    assert abs(mu["mean"] - 0.004) < 4 * mu["sd"] < 0.002
    forecast = pd.read_csv(out / "forecast.csv")
    assert list(forecast["date"].unique()) == ["2024-04-14", "2024-04-21", "2024-04-28", "2024-05-05"]
    assert set(forecast["group"]) == {"'=1+1", names[1]}
    first_week = forecast.query("series == 'cases' and quantile == 0.5 and group == @names[1]")["value"].iloc[0]
    assert first_week == pytest.approx(counts["cases"].values[-1, 1], rel=0.35)
    page = (out / "report.html").read_text()
    assert "<b>" not in page
    assert page.index("did not converge") < page.index("<h2>")


@pytest.mark.slow
@pytest.mark.thorough
def test_italy(real_data, run, tmp_path):
    data = real_data("jhu/time_series_covid19_confirmed_global.csv.gz")
    select = ("--where", "Country/Region=Italy", "--cumulative", "--start", "2020-09-01", "--end", "2021-01-04")
    assert run("fit", data, *select, "--model", "seir", "--population", "60e6", "--out", tmp_path)[0] == 0
    fit = je.load_fit(tmp_path / "fit.nc")
    assert fit.summary["r_hat"].max() <= 1.01
    assert fit.summary["ess_bulk"].min() >= 400
    assert not fit.idata.sample_stats["diverging"].any()
    course = fit.reproduction_number()
    assert course.sel(date="2020-10-15").min() > 1 > course.sel(date="2020-11-28").max()


def test_a_model_that_misses_its_data_is_called_out():
    random, dates = np.random.default_rng(0), np.arange(60)
    replicated = xr.Dataset({"cases": (("chain", "draw", "date"), random.poisson(100, (1, 400, 60)))})

    def misfits(counts):
        return " ".join(poor_fit(xr.Dataset({"cases": ("date", counts)}), replicated))

    assert not misfits(random.poisson(100, 60))
    assert "are within" in misfits(random.integers(0, 200, 60))
    assert "long runs" in misfits(100 + 14 * np.sin(dates / 6))


def test_help_and_show_do_not_import_jax(write):
    code = "import sys, jaxepi.cli.app as app\ntry: app.main(sys.argv[1:])\nfinally: assert 'jax' not in sys.modules"
    for arguments in (["--help"], ["show", write("date,n\n2020-01-01,3\n")]):
        assert subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["arviz, numpyro.distributions, jaxepi", "jaxepi, arviz"])
def test_arviz_may_be_imported_first(imports):
    code = f"import {imports}; jaxepi.Model; import numpyro; numpyro.factor('x', 0.0)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""


@pytest.mark.slow
def test_a_fit_and_all_that_follows_from_it_compile_two_programs(tmp_path, quietly, monkeypatch):
    compiled, lowered = [], Program._lowered
    monkeypatch.setattr(
        Program, "_lowered", lambda self, *given: compiled.append(self.__name__) or lowered(self, *given)
    )
    je.cache_programs(tmp_path / "programs")
    try:
        for last in (41, 42):
            counts = je.read_counts(pd.Series(20 + np.arange(last) % 5, pd.date_range("2024-03-01", periods=last)))
            fit = je.fit(je.read_model("seir", population=1e6, data=counts), counts, draws="auto", warmup=150)
            fit.forecast(9).reproduction_number()
            fit.forecast(28).reproduction_number()
            fit.states()
            fit.save(tmp_path / "fit.nc")
    finally:
        je.cache_programs(gigabytes=0)
    # The other only finds a model's sites, and has no kernel.
    assert [name for name in compiled if name != "_sites_of"] == ["along_lanes"] * 2
    assert (fit.converged, fit.posterior.sizes["draw"] < 1000) == (True, True)
    assert "It ran on the CPU." in fit.description
