import pytest

COUNTS = "date,place,cases\n2020-03-01,a,3\n2020-03-02,a,5.0\n2020-03-04,a,2\n2020-03-01,b,9\n"


def test_show_prints_iso_dates_and_leaves_gaps_empty(run, write):
    code, out, error = run("show", write(COUNTS), "--where", "place=a")
    assert (code, out) == (0, "date,count\n2020-03-01,3\n2020-03-02,5\n2020-03-03,\n2020-03-04,2\n")
    assert error.startswith("Warning: There is no report for 2020-03-03.")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--population", "-5"], "population must be a number of 0 or more"),
        (["--population", "lots"], "--population takes a number"),
        (["--count-column", "case"], "no column 'case'"),
        (["--start", "2021-01-01"], "no rows between"),
        (["--model", "sier"], "no model file or preset 'sier'"),
        (["--set", "gama=0.2"], "Did you mean 'gamma'"),
        (["--horizon", "-1"], "horizon"),
        (["--seed", "-1"], "seed"),
        (["--draws", "1000000", "--chains", "200"], "over the limit"),
        (["--where", "place"], "COLUMN=VALUE"),
        (["--out", "{data}/out"], "Cannot write"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(run, write, tmp_path, monkeypatch, flags, message):
    monkeypatch.setattr(
        "jaxepi.workflows.population.plan.FitPlan.fit_together", lambda *_: pytest.fail("the fit began")
    )
    data = write(COUNTS)
    usual = ["--where", "place=a", "--model", "seir", "--population", "1e4", "--out", tmp_path / "out"]
    code, out, error = run("fit", data, *usual, *(flag.format(data=data) for flag in flags))
    assert (code, out, error.count("Error: ")) == (2, "", 1)
    assert message in error
    assert not (tmp_path / "out").exists()
