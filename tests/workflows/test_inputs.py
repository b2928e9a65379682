"""What users hand to the workflows: paths, frames, groups in another order, and values in the wrong unit."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from tests.conftest import ROOT

pytestmark = pytest.mark.usefixtures("quietly")

EXAMPLES = ROOT / "examples"
MIXING = pd.DataFrame([[0.5, 0.4], [0.2, 1.0]], ["old", "young"], ["old", "young"])
PER_CONTACT = {"beta_per_contact": 0.1, "gamma": 0.2}
SWAPPED = {"old": 1e4, "young": 4e4}
SIZES = {"young": 4e4, "old": 1e4}


def groups_model(**changes):
    given = {"population": SIZES, "mixing": MIXING, "parameters": {"beta": 0.4, "gamma": [0.25, 0.1]}}
    return je.Model(je.catalogue.sir(), **given | {"initial": {"I": {"young": 20}}} | changes)


@pytest.mark.parametrize("form", [dict, pd.Series, lambda x: pd.DataFrame(x.items(), columns=["region", "population"])])
def test_a_new_population_is_matched_by_name(form):
    model = groups_model().replace(population=form({"old": 2e4, "young": 8e4}))
    assert dict(zip(model.groups, model.population, strict=True)) == {"young": 8e4, "old": 2e4}
    expected = np.linalg.eigvals(0.4 * MIXING.to_numpy() / [0.1, 0.25]).max()
    assert float(je.simulate(model, 1).parameters["R0"]) == pytest.approx(expected)


def test_paths_and_frames_stand_for_what_readers_give(write):
    counts = je.read_counts(EXAMPLES / "cases.csv")
    for data in (EXAMPLES / "cases.csv", counts.to_frame()):
        assert je.read_model("seir", population=1e6, data=data).log_density(data).size == 18
    files = {"population": write("group,population\nyoung,40000\nold,10000"), "mixing": write(MIXING.to_csv(), "m.csv")}
    np.testing.assert_array_equal(groups_model(**files).mixing, groups_model().mixing)
    homes = pd.read_csv(EXAMPLES / "homes.csv")
    for groups in (EXAMPLES / "homes.csv", homes, homes.set_index("person")["group"], dict(homes.to_numpy())):
        contacts = je.read_contacts(EXAMPLES / "contacts.csv")
        for grouped in (contacts.with_groups(groups), je.read_contacts(EXAMPLES / "contacts.csv", groups=groups)):
            assert (len(grouped.people), list(map(len, grouped.groups.values()))) == (40, [4] * 10)
    model = je.read_people_model("sis", contacts=grouped, tests=EXAMPLES / "tests.csv")
    assert isinstance(model.assays["infection"].sensitivity, dist.Beta)
    assert len(je.read_network(grouped).people) == 40


def test_a_log_is_widened_with_days_on_which_no_one_meets(write):
    log = write("time,person_a,person_b\n2021-03-01,a,b\n2021-03-02,b,c\n2021-03-03,a,c\n")
    tests = write("time,person,result\n2021-03-05,a,pos\n", "tests.csv")
    with pytest.raises(je.InputError, match="--end"):
        je.read_tests(tests, je.read_contacts(log))
    contacts = je.read_contacts(log, start="2021-03-02", end="2021-03-05")
    assert [len(contacts.on(day)[0]) for day in range(contacts.days)] == [1, 1, 0, 0]
    assert je.read_tests(tests, contacts).table["day"].tolist() == [3]


def test_the_times_of_a_sociopatterns_list_are_not_people(write):
    lines = "".join(f"{140 + 20 * (k // 2)}\t{1157 + k % 3}\t{1158 + k % 3}\n" for k in range(12))
    assert sorted(je.read_network(write(lines, "tij.dat")).people) == [1157, 1158, 1159, 1160]


@pytest.mark.parametrize("rule", ["MS", "ME"])
def test_monthly_counts_cover_their_calendar_months(rule):
    counts = je.read_counts(pd.Series(1, pd.date_range("2020-01-01", "2020-06-30")).resample(rule).sum())
    np.testing.assert_array_equal(counts.spans, counts.values)
    assert str(counts.dates[-1]) == "2020-06-30"


def with_parts(fit, **parts):
    return replace(fit, _fitted=replace(fit._fitted, **parts))


def test_a_backlog_is_named_by_the_reader_and_the_fit(demo_fit):
    counts = je.read_counts(pd.Series([70, 65, 72, 80, 61, 75, 78, 69, 720], pd.date_range("2020-10-24", periods=9)))
    assert "2020-11-01 is over 5 times" in counts.notes[-1]
    assert with_parts(demo_fit, data={"in_bed": counts}).misfits == [counts.notes[-1]]
    assert je.read_counts(counts.to_frame(), exclude="2020-11-01").notes == ("The count for 2020-11-01 is excluded.",)


@pytest.mark.slow
def test_a_scenario_gives_its_effect_and_leaves_the_fitted_r_alone(demo_fit, tmp_path):
    forecast = demo_fit.forecast(7, scenario=je.Scale("in_bed_reporting", 0.25, "1978-02-05"))
    effect = forecast.effect().iloc[0]
    assert [effect["scenario"], effect["median"]] == pytest.approx(effect["baseline"] * np.array([0.25, -0.75]))
    demo_fit.forecast(7, scenario=je.Scale("beta", 0.1, "1978-01-24")).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert f"R(t) is {float(demo_fit.reproduction_number()[:, -1].median()):.2f}" in page
    assert "would have happened instead" in page
    with pytest.raises(je.InputError, match="report 500%"):
        demo_fit.forecast(7, scenario=je.Scale("in_bed_reporting", 5, "1978-02-05"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.read_model("seir", population=1e6, overrides={"gamma": 5}), "For 5 days, give 1/5"),
        (lambda: groups_model(initial={"R": 0.3, "I": 0.01}), "in people, not shares"),
        (lambda: je.PeopleModel(je.catalogue.sis(), parameters=PER_CONTACT, initial={"I": 1}), "everyone starts as I"),
    ],
)
def test_values_in_the_wrong_unit_get_a_warning(call, message):
    with pytest.warns(je.JaxepiWarning, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: groups_model().replace(beta=0.3), "parameters={'beta'"),
        (lambda: groups_model().replace(population={"old": 1, "young": 40}, mixing=np.eye(2)), "another order"),
        (lambda: groups_model().replace(population={"old": 10, "b": 40}), "lists values by position"),
        (lambda: groups_model().replace(population=SWAPPED, parameters={"beta": je.Steps([1, 2], {5: 1})}), "order"),
        (lambda: je.graphs.random_daily(4, days=3).with_groups({"home": [1, 2]}), "by person"),
        (lambda: je.graphs.random_daily(4, days=3).with_groups(["a", "a", "b"]), "pairs"),
        (lambda: je.graphs.random_daily(4, days=3).between(2, 1), "after"),
        (lambda: groups_model(population=dist.Uniform(1, 2)), "not a Uniform prior"),
        (lambda: groups_model(observe={"cases": je.Incidence("S", "I", delay=5)}), "list of probabilities"),
        (lambda: je.Degrees([1, 2, 3], [10, 20, 10]), "add up to 1"),
        (lambda: je.Degrees.poisson(10).final_size([1.5, 2]), "use analyse_network"),
        (lambda: je.UndetectedCases(0.8, 0.02, 0.1, 0.9, 0.1).reproduction_number(immune=20), "from 0 to 1"),
        (lambda: je.average_quantiles(pd.DataFrame({"value": [1]})), "a list of its members"),
        (lambda: je.graphs.random_daily(4, days=3).on("2024-03-02"), "day_of"),
    ],
)
def test_misuse_gets_our_own_error(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_other_spellings_of_a_name_or_word_are_the_same(write):
    contacts = je.read_contacts(write("```csv\ntime,person_a,person_b\n0E+00,0,1\n1E+00,1,2\n```\n"))
    grouped = contacts.with_groups(write("person,group\n0E+00,home\u00a01\n1,home 1\n", "groups.csv"))
    assert (grouped.days, grouped.people, list(grouped.groups)) == (2, ("0", "1", "2"), ["home 1"])
    assert list(je.read_mixing(write("group,A,B\na,1,0.5\nb,0.25,1\n")).columns) == ["a", "b"]
    rows = "2024-01-13,0,01,Quantile,0.25,3\n2024-01-13,0,01,quantile,0.5,4\n"
    hub = je.read_hub(write("reference_date,horizon,location,output_type,output_type_id,value\n" + rows))
    assert hub["value"].tolist() == [3, 4]


def test_the_effect_of_a_past_scenario_counts_from_its_start(demo_fit):
    effect = demo_fit.forecast(7, scenario=je.Scale("beta", 0.6, "1978-01-23")).effect().iloc[0]
    peaks = demo_fit.states().sel(compartment="I").max("date")
    assert effect["baseline"] == pytest.approx(float(peaks.median()), rel=0.02)
    assert effect["q95"] < 0


def test_a_saved_fit_refuses_another_function_of_the_same_name(demo_fit, tmp_path):
    def forced(factor):
        return demo_fit.model.replace(
            parameters={"beta": je.Forced(demo_fit.model.parameters["beta"], lambda t: factor)}
        )

    with_parts(demo_fit, model=forced(1.0)).save(tmp_path / "fit.nc")
    with pytest.raises(je.InputError, match="another function of time"):
        je.load_fit(tmp_path / "fit.nc", model=forced(0.9))


def test_new_names_rename_groups_and_empty_groups_are_none():
    renamed = groups_model(initial={"I": 5}).replace(population={"a": 10, "b": 40})
    np.testing.assert_array_equal(renamed.mixing, groups_model().mixing)
    contacts = je.graphs.random_daily(4, days=3).with_groups(pd.Series(["h", "h", "", None], [0.0, 1.0, 2.0, 3.0]))
    assert (len(contacts.people), {name: list(x) for name, x in contacts.groups.items()}) == (4, {"h": [0, 1]})
    assert je.read_weekly_model(overrides={"parameters": {"beta": 0.5}}).parameters["beta"] == 0.5
