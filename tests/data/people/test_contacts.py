import networkx as nx
import numpy as np
import pytest

import jaxepi as je

pytestmark = pytest.mark.usefixtures("quietly")

LOG = "time,person_a,person_b\n2021-03-01,007,NA\n2021-03-02,NA,Zoë\n"


def rows(contacts):
    return [(str(t)[:10], *sorted([a, b]), round(w, 4)) for t, a, b, w in contacts.to_frame().itertuples(index=False)]


@pytest.mark.parametrize(
    "text",
    [
        LOG,
        LOG + "2021-03-01,NA,007\n2021-03-02,Zoë,Zoë\n2021-03-02,NA,Zoë\n",
        "Ward log\n\nDate;Person A;Person "
        "B;Weight\n01.03.2021;007;NA;0,5\n01.03.2021;007;NA;0,5\n02.03.2021;Zoë;NA;1\n",
    ],
)
def test_both_directions_repeats_and_self_meetings(write, text):
    assert rows(je.read_contacts(write(text))) == [("2021-03-01", "007", "NA", 1), ("2021-03-02", "NA", "Zoë", 1)]


def test_sociopatterns_records_become_hours_a_day_from_an_origin(write):
    contacts = je.read_contacts(
        write("20\t1\t2\tA\tB\n40\t1\t2\tA\tB\n3620\t2\t3\tB\tB\n"), origin="2010-12-06 23:00", days=3
    )
    assert rows(contacts) == [
        ("2010-12-06", "1", "2", 0.0111),
        ("2010-12-07", "2", "3", 0.0056),
        ("2010-12-08", "1", "2", 0.0111),
    ]


def test_a_line_list(write):
    contacts = je.read_line_list(
        write('patient_id,city,infected_by\n1,x,\n2,x,1.0\n3,y,"1, 9"\n4,y,4\n'), group_column="city"
    )
    assert sorted(contacts.to_networkx().edges) == [("1", "2"), ("1", "3"), ("3", "9")]
    assert {name: group.tolist() for name, group in contacts.groups.items()} == {"x": [0, 1], "y": [2, 3]}


def test_networkx_round_trip_and_memory_that_follows_the_contacts():
    star = nx.star_graph(3000)
    contacts = je.Contacts.from_networkx(star, days=1000)
    assert nx.utils.edges_equal(contacts.to_networkx(999).edges, star.edges)
    assert sum(column.nbytes for column in contacts.meetings.columns) < 100_000


def test_diaries_and_results_in_any_spelling(write):
    contacts = je.read_contacts(write(LOG), groups=write("person,group\n007,home\nZoë,home\nAl,\n", "g.csv"))
    diaries = je.read_symptoms(
        write("time,person,fever,cough\n2021-03-01,007,Yes,FALSE\n2021-03-02,NA,,1.0\n"), contacts
    )
    np.testing.assert_array_equal([diaries.values[0, :, 0], diaries.values[1, :, 1]], [[1, 0], [-1, 1]])
    text = (
        "time,person,group,result,pool\n2021-03-02,,home,Not "
        "Detected,\n2021-03-01,NA,,POS,p\n2021-03-01,007,,POS,p\n2021-03-02,NA,,inconclusive,\n"
    )
    results = je.read_tests(write(text), contacts)
    for read in (results, je.read_tests(results.to_frame(), contacts)):
        assert read.table["result"].tolist() == [1, 0, -1]
        assert read.members.groupby("test")["person"].apply(list).tolist() == [[0, 1], [0, 2], [1]]


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (je.read_symptoms, "time,person,fever\n2021-03-02,Zoe,1", "line 2, time 2021-03-02: there is no person 'Zoe'"),
        (
            je.read_symptoms,
            "time,person,fever\n2021-03-02,NA,1\n2021-03-02,NA,0",
            "NA has both yes and no for fever on 2021-03-02",
        ),
        (je.read_symptoms, "time,person,fever\n2021-03-02,NA,mild\n2021-03-01,NA,no", "line 2, column 'fever': 'mild'"),
        (je.read_tests, "time,person,group,result\n2021-03-02,Al,,1", "line 2: there is no person 'Al'"),
        (
            je.read_tests,
            "time,person,group,result\n2021-03-02,,home,1",
            "line 2: 'home' is tested, but no one is in a group",
        ),
        (je.read_tests, "time,person,group,result\n2021-03-02,,,1", "line 2: .*it is empty"),
        (
            je.read_tests,
            "time,person,group,result\n2021-03-09,NA,,1",
            "line 2: 2021-03-09 is outside the contact log",
        ),
    ],
)
def test_bad_rows_are_named(write, reader, text, message):
    with pytest.raises(je.InputError, match=message):
        reader(write(text, "records.csv"), je.read_contacts(write(LOG)))


def test_a_negative_weight_is_named(write):
    with pytest.raises(je.InputError, match="line 3: the weight"):
        je.read_contacts(write("time,person_a,person_b,weight\n1,a,b,1\n2,a,b,-1\n"))


def test_a_column_of_remarks_is_no_symptom(write):
    contacts = je.read_contacts(write(LOG))
    with pytest.warns(je.JaxepiWarning, match="'Remarks' was left out"):
        diaries = je.read_symptoms(write("time,person,fever,Remarks\n2021-03-02,NA,no,checked"), contacts)
    assert diaries.names == ("fever",)
