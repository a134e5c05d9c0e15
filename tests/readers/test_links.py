import io

import pandas as pd
import pytest

from bayes_oussm.errors import InputError
from bayes_oussm.readers.links import MAX_LINKS, read_links

SERIES = ("Large algae", "Daphnia", "7")
WEB = [("Large algae", "Daphnia", None), ("Daphnia", "Large algae", -1), ("7", "Daphnia", 1)]


@pytest.mark.parametrize(
    "text",
    [
        "source,target,sign\nLarge algae,Daphnia,\nDaphnia,Large algae,-\n7,Daphnia,+\n",
        "source,target,sign\nLarge algae,Daphnia,\nDaphnia,Large algae,-1\n7,Daphnia,1\n",
        "From;To;Sign;Note\nlarge ALGAE;Daphnia;?;food\nDaphnia;Large algae;−;grazing\n7;daphnia;positive;\n",
        "Web\n\nTarget\tSource\tsign\nDaphnia\tLarge algae\tNA\nLarge algae\tDaphnia\t'-\nDaphnia\t7\t+1\n",
        '"","source","target","sign"\n"1","Large algae","Daphnia",NA\n"2","Daphnia","Large algae",-1\n'
        '"3","7","Daphnia",1\n',
    ],
)
def test_a_file_is_read_however_it_was_typed(tmp_path, text):
    (path := tmp_path / "web.csv").write_text(text, encoding="utf-8")
    assert read_links(path, SERIES) == WEB


def test_a_file_may_have_two_columns():
    text = b"source,target\nLarge algae,Daphnia\nDaphnia,Large algae\n7,Daphnia\n"
    assert read_links(io.BytesIO(text), SERIES) == [(*link[:2], None) for link in WEB]


def test_tuples_frames_and_what_was_read_give_the_same():
    frame = pd.DataFrame(WEB, columns=["source", "target", "sign"])
    tuples = [
        ("Large algae", "Daphnia"),
        ("Daphnia", "Daphnia"),
        ["Daphnia", "Large algae", "-"],
        (7, "Daphnia", 1),
    ]
    for given in WEB, frame, frame.set_index(["source", "target"]), frame.to_dict("records"), tuples:
        assert read_links(given, SERIES) == WEB
    assert read_links([], SERIES) == read_links(frame[:0], SERIES) == []


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([("Dafnia", "7")], "source is unknown.*Did you mean 'Daphnia'"),
        ([("7", "Daphnia"), ("7", "daphnia", "+")], "from '7' to 'Daphnia' is given twice"),
        ([("7", "Daphnia", "-"), ("7", "Daphnia", "+")], "contrary signs"),
        ([("7", "7", "-")], "takes no sign"),
        ([("7", "Daphnia", 0)], "is no sign.*Leave out a link that is zero"),
        ([("7", "Daphnia", 0.4)], "is no sign"),
        ([("7", None)], "has no target"),
        (("7", "Daphnia"), r"must be \(source, target\)"),
        (3, "links must be pairs"),
        ({"prey": ["7"], "predator": ["Daphnia"]}, "need a column 'source'"),
        ({"source": ["7"], "target": ["Daphnia"], "effect": ["-"]}, "a column 'effect'"),
        ({"source": ["7"], "target": ["Daphnia"], "allowed": [0]}, "a column 'allowed'"),
        ([("7", "Daphnia")] * (MAX_LINKS + 1), "past the limit"),
    ],
)
def test_what_is_wrong_is_named(given, message):
    with pytest.raises(InputError, match=message):
        read_links(given, SERIES)


def test_a_workbook_loses_no_link_in_silence(tmp_path):
    frame = pd.DataFrame(WEB, columns=["source", "target", "sign"])
    frame.assign(sign=["", "-", "+"])[:2].to_excel(tmp_path / "web.xlsx", index=False)
    assert read_links(tmp_path / "web.xlsx", SERIES) == WEB[:2]
    frame.to_excel(tmp_path / "numbers.xlsx", index=False)
    with pytest.raises(InputError, match=r"line 2\. Every row must count"):
        read_links(tmp_path / "numbers.xlsx", SERIES)
