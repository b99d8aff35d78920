"""`read_events` and `read_points` read files as people save them, and name what is wrong."""

import bz2
import gzip
import io
import logging
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpp as pp

from ..helpers import assert_trees_close

MARCH, SQUARE = ("2021-03-04", "2021-03-15"), ([0, 0], [2000, 2000])
DAYS = [0.25, 0.5, 10.75]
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
FORMS = {
    "clean": CLEAN,
    "empty rows": CLEAN.replace("\n", "\r\n\r\n") + "\x1a",
    "comments": "# Quakes, 2021\n#\n" + CLEAN.replace("Bonn\n", "Bonn\n# checked, 3\n"),
    "joined files": CLEAN.replace("Bonn\n", "Bonn\n\ufefftime,mag,place\n", 1),
    "semicolons": "sep=;\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t").replace("\n", "\r"),
    "bars": "#Time (UTC) | Mag | Place\n2021/3/4 6:00|2.5|Köln, West\n2021/3/4 12:00|3.5|Bonn\n"
    "2021/3/14 18:00|4|Bonn",
    "two columns": 'date,time,mag,place\n3/4/2021,6:00 AM,2.5,"Köln, West"\n'
    "3/4/2021,12:00 PM,3.5,Bonn\n3/14/2021,6:00 PM,4,Bonn",
    "epochs": "place;time;mag\nKöln, West;1614837600000;2.5\nBonn;1614859200000;3.5\n"
    "Bonn;1615744800000;4",
    "decimal commas": "Days\nplace;time;mag\nKöln, West;18690,25;2,5\nBonn;18690,5;3,5\n"
    "Bonn;18700,75;4",
}


def events(text, window=(0, 3000), **options):
    return pp.read_events(io.StringIO(text), window=window, **options)


def points(text, **options):
    return pp.read_points(io.StringIO(text), window=pp.Box(*SQUARE), **options)


def assert_is_the_catalogue(source, **options):
    found = pp.read_events(source, window=MARCH, unit="days", types="place", marks="mag", **options)
    assert_allclose(found.to_numpy(), DAYS, rtol=1e-15)
    assert found.window.to_numpy() == (0, 11)
    assert (found.labels, found.types[:3].tolist()) == (("Bonn", "Köln, West"), [1, 0, 0])
    assert found.marks[:3].tolist() == [2.5, 3.5, 4]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(form, encoding):
    assert_is_the_catalogue(io.BytesIO(FORMS[form].encode(encoding)))


def test_windows_text_is_read_with_a_warning_at_the_caller():
    with pytest.warns(UserWarning, match="line 2, are read as Windows-1252.*`encoding`") as caught:
        assert_is_the_catalogue(io.BytesIO(CLEAN.encode("cp1252")))
    assert caught[0].filename == __file__
    assert_is_the_catalogue(io.BytesIO(CLEAN.encode("cp850")), encoding="cp850")
    with pytest.raises(ValueError, match="Line 2 is not ascii"):
        assert_is_the_catalogue(io.BytesIO(CLEAN.encode()), encoding="ascii")


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_paths_and_open_files_may_be_compressed(tmp_path, compress):
    (path := tmp_path / "quakes").write_bytes(compress(CLEAN.encode()))
    with path.open("rb") as file:
        for source in (path, str(path), file):
            assert_is_the_catalogue(source)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"\n# nothing\n", "empty"),
        (b"PK\3\4rest", "workbook.*CSV"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be decompressed"),
        (np.random.default_rng(0).random(99).tobytes(), "binary"),
        (b'{"type": "FeatureCollection"}', "JSON"),
    ],
    ids=["empty", "comment", "workbook", "cut short", "binary", "json"],
)
def test_what_is_no_table_is_named(tmp_path, data, message):
    (tmp_path / "data.csv").write_bytes(data)
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        pp.read_events(tmp_path / "data.csv", window=(0, 1))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t\n1234,5\n2000", {}),
        ("t;n\n1.234,5;1\n2.000;2", {}),
        ("t;n\n1\xa0234,5;1\n2\xa0000;2", {}),
        ('t\n"1,234.5"\n"2,000"', {}),
        ("Quakes, Japan, all\nt,mag\n1234.5,6\n2000,7", {}),
        (",wait,\n0,1234.5,\n1,2e3,", {}),
        ("1234.5\n2000", {}),
        ("1234,5\n2000,0", {"decimal": ","}),
        ("1234,5;1,5\n2000,0;2,5", {"time": 0}),
        ("a,1234.5\nb,2000", {"time": 1}),
        ("  n       t\n  1  1234.5 \n  2    2000", {}),
        ('t,note\n1234.5,"two\nlines"\n2000,"a" ', {}),
    ],
)
def test_numbers_in_every_layout(text, options):
    assert_array_equal(events(text, **options).to_numpy(), [1234.5, 2000])


def test_three_decimals_are_not_thousands_unless_the_file_shows_it():
    assert events("t\n1.234").to_numpy() == events("t;n\n1,234;1").to_numpy() == [1.234]
    assert events("t;n\n1.234;1,5").to_numpy() == events("t\n1.234", decimal=",").to_numpy() == 1234


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2021-03-04 06:00\n2021-03-04 12:00\n2021-03-14 18:00", {}),
        ("2021-03-04,06:00,1\n2021-03-04,12:00,1\n2021-03-14,18:00,1", {}),
        ("n,origin\n1,4 Mar 2021 6:00\n2,4 Mar 2021 12:00\n3,14 Mar 2021 18:00", {}),
        ("t\n2021030406\n2021030412\n2021031418", {"date_format": "%Y%m%d%H"}),
        (
            "y,m,d,h\n2021,3,4,6\n2021,3,4,12\n2021,3,14,18",
            {"time": list("ymdh"), "date_format": "%Y %m %d %H"},
        ),
    ],
)
def test_dates_in_every_layout(text, options):
    assert_array_equal(events(text, MARCH, unit="days", **options).to_numpy(), DAYS)


@pytest.mark.parametrize(
    "time",
    ["1614816000000000001", "2021-03-04T00:00:00.000000001", "2021-03-04 00:00:00.000000001-05:30"],
)
def test_nanoseconds_are_kept(time):
    assert events(f"time\n{time}", MARCH).to_numpy() == [1e-9]


@pytest.mark.parametrize(
    ("text", "window", "guess", "times"),
    [
        (CLEAN, None, "2021-03-04T00:00Z to 2021-03-15T00:00Z", DAYS),
        (FORMS["epochs"], None, "2021-03-04T00:00Z to 2021-03-15T00:00Z.*Unix", DAYS),
        (GERMAN, ("2021-03-03", None), "2021-03-03 to 2021-03-15", np.add(DAYS, 1)),
        ("t\n1.5\n2.5", None, "1 to 3", [1.5, 2.5]),
        ("t\n1.5\n2.5", (None, 9), "1 to 9", [1.5, 2.5]),
    ],
)
def test_an_open_end_is_rounded_out_with_a_warning(text, window, guess, times):
    with pytest.warns(UserWarning, match=f"window from {guess}.*`window`"):
        assert_array_equal(events(text, window, unit="days").to_numpy(), times)


def test_rows_outside_are_dropped_only_on_request(caplog):
    window = ("2021-03-04T09:00", "2021-03-05")
    with pytest.raises(ValueError, match=r"outside the window.* line 2 .*1 more.*outside='drop'"):
        events(CLEAN, window)
    with caplog.at_level(logging.INFO, "jaxpp"):
        text = CLEAN.replace("2.5", "?")
        kept = events(text, window, unit="h", types="place", marks="mag", outside="drop")
    assert (kept.to_numpy(), kept.labels, kept.marks[0]) == ([3], ("Bonn",), 3.5)
    assert "Using 1 of 3 rows; 2 are outside" in caplog.text
    with pytest.raises(ValueError, match="'mag' is missing at line 3"):
        events(CLEAN.replace("3.5", ""), window, marks="mag", outside="drop")


def test_an_empty_result_warns():
    with pytest.warns(UserWarning, match="only a header"):
        assert events("Quakes\ntime,mag,place\n", MARCH, marks="mag", types="place").count == 0
    with pytest.warns(UserWarning, match="only a header"):
        assert points("x;y").count == 0
    with pytest.warns(UserWarning, match="All 3 rows are outside"):
        assert events(CLEAN, ("2020-01-01", "2020-02-01"), outside="drop").count == 0
    with pytest.raises(ValueError, match="no events from which to guess"):
        events("time", None)


def test_types_that_differ_only_in_case_warn():
    with pytest.warns(UserWarning, match="'Buy' and 'buy' are read as different types"):
        events("t,side\n1,buy\n2,Buy", types="side")
    assert events("t,side\n1,buy\n2,Buy", types="side", labels=["buy", "Buy"]).count == 2


def test_a_column_in_doubt_warns():
    with pytest.warns(UserWarning, match="column 'wait', of.*`time`"):
        assert events("wait,size\n1,2").to_numpy() == [1]
    with pytest.warns(UserWarning, match="without the times of day in 'Uhr'"):
        events("Datum;Uhr\n14.03.2021;18:00", MARCH)
    assert events("Datum;Uhr\n14.03.2021;18:00", MARCH, time="uhr", unit="d").to_numpy() == 10.75
    with pytest.warns(UserWarning, match=r"columns \['a', 'b'\].*`coords`"):
        assert points("a,b,c\n1,2,3").to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "options",
    [
        {"types": "code", "marks": "size"},
        {"types": "code", "labels": [2, 1], "capacity": 5},
        {"types": "side", "labels": [1, -1], "marks": ["size", "code"]},
        {"types": "name", "labels": ["b", "µ"]},
    ],
)
def test_the_arguments_mean_what_they_do_for_a_frame(options):
    text = "t,code,side,name,size\n2.5,1,-1,µ,0.5\n1.5,2,1,b,7\n"
    frame = pd.read_csv(io.StringIO(text))
    expected = pp.Events.from_frame(frame, time="t", window=(0, 3000), **options)
    assert_trees_close(events(text, **options), expected, rtol=0)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Title\n\ntime,n\n2020-01-01,1\n,2", {}, "Column 'time' is missing at line 5"),
        ("time\nNA\n1.5\n2.5", {}, "Column 'time' is missing at line 2"),
        ("NA\n1.5\n2.5", {}, "Column 0 is missing at line 1"),
        ("time\n02/02/2020\n02/03/2020", {"window": None}, "line 3.*day-first.*`date_format`"),
        ("time\n2021-03-04\n2021-02-30", {"window": MARCH}, "line 3.*not a date"),
        (CLEAN, {}, "line 2.*give two dates"),
        ('time,n\n"1,234",1\n"2,500",2', {}, "'time' at line 2.*`decimal`"),
        ("time;n\n1.234;1", {}, "'time' at line 2.*`decimal`"),
        ("time;n\n1.5;1\n2.5;1\n3,5;1", {}, "line 4.*decimal mark '.'"),
        ("time\n1.5\n2.5\nsoon", {}, "'time' at line 4.*not a number"),
        ("time,n\n#DIV/0!,1\n1.5,2\n2.5,3", {}, "'time' at line 2.*not a number"),
        ("t\ninf\n1.5\n2.5", {}, "'t' at line 2.*not a number"),
        ("time,n\n1,2\n3,4\n5,6,7", {}, "Line 4 has 3 cells"),
        ("n t m\n1 2 3\n1 2 3\n2 3", {}, "Line 4 has 2 cells"),
        ('t,note\n1,"a\n2,b\n3,"c"\n4,d', {}, "Line 2 opens a quote"),
        ("1.5,2\ntime,n\n2.5,3", {}, "Line 1 looks like data"),
        ("a,1.5\nb,soon\nc,2.5", {"time": 1}, "Column 1 at line 2.*not a number"),
        ("1,5\n2,5", {}, "no header.*`time`.*`decimal`"),
        ("t,n\n1,2", {"marks": "m"}, r"no column 'm'.*\['t', 'n'\]"),
        ("t,n,n\n1,2,3", {"marks": "n"}, "by position"),
        ("t,n\n1,a\n2,", {"types": "n"}, "missing at line 3"),
        ("t,n\n1,a\n2,b", {"types": "n", "labels": ["a"]}, "'n' is an unknown type at line 3"),
    ],
)
def test_what_is_missing_or_in_doubt_is_named(text, options, message):
    with pytest.raises(ValueError, match=f"^<open file>: .*{message}"):
        events(text, **options)


def test_wrong_arguments_are_named():
    for options in ({"outside": "clip"}, {"decimal": ";"}, {"coords": "x"}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}` must"):
            points("x,y\n1,2", **options)
    with pytest.raises(TypeError, match="from_frame"):
        pp.read_events({"time": [1]}, window=(0, 1))
    with pytest.raises(TypeError, match="read_events"):
        pp.read_points(io.StringIO("x\n1"), window=(0, 1))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,Y (m),X (m)\n1,200,100\n2,400.5,300", {}),
        ("Plot 7\nlatitude;longitude\n200;100\n400,5;300", {}),
        ("u,v\n100,200\n300,400.5", {}),
        ("100 200\n300 400.5", {}),
        ("# y x\n2.0e+02 1.0e+02\n4.005e+02 3.0e+02", {}),
        ("a,b,c\n200,0,100\n400.5,0,300", {"coords": ("c", 0)}),
        ("x,y\n100,200\n-1,0\n300,400.5", {"outside": "drop"}),
    ],
)
def test_points_in_every_layout(text, options):
    assert points(text, **options).to_numpy().tolist() == [[100, 200], [300, 400.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n\n-1,2", "outside the window at line 4"),
        ("x,y\n1,2\n3,", "'y' is missing at line 3"),
        ("x\n1\n2", "2 dimensions"),
    ],
)
def test_a_bad_point_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        points(text)


def test_far_coordinates_keep_their_digits(float32):
    text = "x,y,h\n500011.72,4600151.15,3\n500020.01,4601000.01,4\n500998.91,4600999.99,5"
    window = pp.Box([500_000, 4_600_000], [501_000, 4_601_000])
    found = pp.read_points(io.StringIO(text), window=window, marks="h", outside="drop")
    expected = [[500011.72, 4600151.15], [500998.91, 4600999.99]]
    assert_allclose(found.to_numpy(), expected, rtol=0, atol=1e-6)
    assert found.marks[:2].tolist() == [3, 5]
