"""`examples/fit_catalogue.py` reads a file as spreadsheets save it."""

import pytest
from numpy.testing import assert_allclose

from examples.fit_catalogue import read_events

CLEAN = """time,mag,place
2021-03-04T06:00:00Z,2.5,"Köln, West"
2021-03-04T12:00:00Z,3.5,Bonn
2021-03-14T18:00:00Z,4.0,Bonn
"""
GERMAN = """Erdbeben;;
Stand;20.03.2021;

Place;Time;Mag
Bonn;14.03.2021 18:00;4,0
;;
Bonn;04.03.2021 12:00;3,5
Köln, West;04.03.2021 06:00;2,5
"""


@pytest.fixture
def read(tmp_path):
    def read(text, *options, encoding="utf-8"):
        (tmp_path / "file.csv").write_bytes(text.encode(encoding))
        return read_events([str(tmp_path / "file.csv"), *options])

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n\r\n"),
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t").replace("\n", "\r"),
        'date,time,place\n3/4/2021,6:00 AM,"Köln, West"\n3/4/2021,12:00 PM,Bonn\n'
        "3/14/2021,6:00 PM,Bonn",
        "place;time\nKöln, West;1614837600000\nBonn;1614859200000\nBonn;1615744800000",
        "Days\nplace;time\nKöln, West;0,25\nBonn;0,5\nBonn;10,75",
    ],
    ids=["clean", "empty rows", "semicolons", "tabs", "two columns", "epochs", "decimal commas"],
)
def test_every_form_gives_the_same_events(read, text, encoding):
    events = read(text, "--types=place", encoding=encoding)
    assert_allclose(events.to_numpy(), [0.25, 0.5, 10.75], rtol=1e-15)
    assert events.window.to_numpy() == (0, 11)
    assert (events.labels, events.types[:3].tolist()) == (("Bonn", "Köln, West"), [1, 0, 0])


@pytest.mark.parametrize(
    "text",
    ["t\n1234.5\n2000", "t\n1234,5\n2000", "t;n\n1.234,5;1\n2.000;2", 't\n"1,234.5"\n"2,000"'],
)
def test_decimal_and_thousands_marks(read, text):
    assert_allclose(read(text).to_numpy(), [1234.5, 2000])


def test_a_title_with_more_commas_than_the_header(read):
    assert_allclose(read("Quakes, Japan, all\nt,mag\n1.5,6\n2.5,7").to_numpy(), [1.5, 2.5])


def test_a_window_leaves_rows_out(read, capsys):
    events = read(CLEAN, "--start=2021-03-04T09:00", "--end=2021-03-05", "--unit=hours")
    assert events.to_numpy() - events.window.to_numpy()[0] == [3]
    assert "2 are outside" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\ntime,n\n2020-01-01,1\n,2", r"Column 'time' is missing.* row 1 \(line 5\)"),
        ("time\nNA\n1.5\n2.5", r"Column 'time' is missing.* row 0 \(line 2\)"),
        ("time\n02/02/2020\n02/03/2020", r"'time' at row 1 \(line 3\).*day-first.*--date-format"),
        ('time,n\n"1,234",1\n"2,500",2', r"'time' at row 0 \(line 2\).*--decimal"),
        ("time\n1.5\n2.5\nsoon", r"'time' at row 2 \(line 4\).*not a number"),
        ("time,n\n#DIV/0!,1\n1.5,2\n2.5,3", r"'time' at row 0 \(line 2\).*not a number"),
        ("t\ninf\n1.5\n2.5", r"'t' at row 0 \(line 2\).*not a number"),
        ("time,n\n1,2\n3,4\n5,6,7", "Line 4 has 3 cells"),
        ("1.5,2\n2.5,3", "needs a header"),
    ],
)
def test_what_is_missing_or_in_doubt_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
