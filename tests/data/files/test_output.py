import pandas as pd
import pytest

import jaxepi as je
from jaxepi.data.files.output import csv_text
from jaxepi.data.files.staging import check_writable, staged_folder


def test_text_cannot_become_a_formula_and_numbers_stay_numbers():
    frame = pd.DataFrame({"group": ["=1+1", "@x", "01"], "value": [-1.5, 2e6, None], "flag": [True, False, True]})
    assert csv_text(frame) == "group,value,flag\n'=1+1,-1.5,true\n'@x,2000000,false\n01,,true\n"


def test_a_failure_leaves_earlier_results_whole(tmp_path):
    (tmp_path / "a.csv").write_text("earlier")

    def fail_halfway():
        with staged_folder(tmp_path) as folder:
            (folder / "a.csv").write_text("later")
            raise OSError(28, "No space left on device")

    with pytest.raises(je.InputError, match="No space left"):
        fail_halfway()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.csv": "earlier"}


def test_a_file_in_the_way_of_a_folder(write):
    with pytest.raises(je.InputError, match="is not a folder"):
        check_writable(write("x") / "out")
