"""Each way of saving a table gives the clean file's result, or a message that names the cause."""

import codecs
import datetime
import gzip
import io
import sys
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxclust.tables.reading.options import ReadOptions
from jaxclust.tables.reading.roles import select
from jaxclust.tables.reading.sources import read_bytes
from jaxclust.tables.reading.timeline import find_timeline

CLEAN = """\
id,date,site,temp °C,sales
1,2024-01-01,Zürich,1.5,1200.5
2,2024-01-02,Zürich,-2.25,1300.25
3,2024-01-03,Genève,,2250
4,2024-01-14,Genève,4.125,12000.75
"""
HEADER, BODY = CLEAN.split("\n", 1)
VALUES = [[1.5, 1200.5], [-2.25, 1300.25], [np.nan, 2250], [4.125, 12000.75]]
DATES = ["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-14"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(data, columns=None, time=None, **options):
    notes = []
    data = data.encode() if isinstance(data, str) else data
    table = read_bytes("test.csv", data, ReadOptions(**options), notes)
    timeline = find_timeline(table, time, [])
    chosen = select(table, columns, timeline.columns)
    (rows,) = timeline.in_order(table, [np.arange(len(table))], "Pass --by")
    return SimpleNamespace(
        table=table,
        names=chosen.names,
        unused=chosen.unused,
        values=chosen.values[rows],
        first=chosen.values[rows, 0].tolist(),
        labels=[timeline.label(row) for row in rows],
        notes=" ".join(notes),
    )


def assert_clean(found, note=None):
    assert (found.names, found.labels) == (["temp °C", "sales"], DATES)
    np.testing.assert_array_equal(found.values, VALUES)
    assert "Genève" in found.table.words(found.table.lookup("site"))
    assert note in found.notes if note else not found.notes


def column(*cells, name="x", sep=";"):
    return "".join(f"{a}{sep}{b}\n" for a, b in [("tag", name), *(("a", c) for c in cells)])


def dated(*dates, name="date"):
    return f"{name};x\n" + "".join(f"{date};{7 * i % 5}\n" for i, date in enumerate(dates))


SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").strip(),
    "decomposed accents": CLEAN.replace("è", "e\u0300"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("12000", "12.000").replace("2250", "2.250"),
    "thousands spaces": EUROPEAN.replace("12000", "12\u00a0000").replace("2250", "2 250"),
    "thousands commas": CLEAN.replace("12000.75", '"12,000.75"').replace("2250", '"2,250"'),
    "thousands apostrophes": CLEAN.replace("12000", "12\u2019000"),
    "spaces": CLEAN.replace(",", " , "),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace("temp °C", '"temp °C"').replace(",,", ",NA,").replace(",", "   "),
    "all quoted": "".join(f'"{line}"\n' for line in CLEAN.replace(",", '","').splitlines()),
    "separator line": "sep=;\n" + EUROPEAN,
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,,,\n\n",
    "line break in a cell": CLEAN.replace("Zürich", '"Zü,\nrich"', 1),
    "minus sign": CLEAN.replace("-2.25", "\u22122.25"),
    "brackets": CLEAN.replace("-2.25", "(2.25)"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "exponents": CLEAN.replace("2250", "2.25E+03"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NULL", "-", ".")},
}
NOTED = {
    "cp1252": (CLEAN.encode("cp1252"), "read as cp1252, which gives 'temp °C'"),
    "stray byte": (CLEAN.encode().replace("è".encode(), b"\xe8", 1), "Line 4 is not UTF-8"),
    "title": ("Sales, by site\n\n" + CLEAN, "Left out line 1 (above the table)"),
    "padded title": ("Report;;;;\nPrinted;2024-02-01;;;\n" + EUROPEAN, "lines 1, 2"),
    "comments": ("# Source: a, b, c, d, e\n" + CLEAN.replace("\n3", "\n# moved\n3"), "line 5"),
    "group names": ("Details,,,Values,\n" + CLEAN, "Left out line 1"),
    "units": (f"{HEADER}\n,,,°C,EUR\n{BODY}", "line 2 (units)"),
    "totals": (CLEAN + "Total,,,3.375,16751.5\n", "line 6 (totals)"),
    "footnote": (CLEAN + "\nSource: the shop\n", "line 7 (a footnote)"),
    "code fence": (f"```csv\n{CLEAN}```\n", "Left out line 7"),
    "empty rows": (CLEAN.replace("\n3", "\n  \n,,,,\n3"), "2 empty lines: 4, 5"),
    "markdown": (
        "".join(f"| {line} |\n" for line in [HEADER, "-,-,-,--:,--:", *BODY.splitlines()]).replace(
            ",", " | "
        ),
        "line 2",
    ),
    "reversed": ("\n".join([HEADER, *BODY.splitlines()[::-1]]), "line 3 has 2024-01-03 after"),
}


@pytest.mark.parametrize("name", SAME)
def test_same_result_without_a_word(name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize("name", NOTED)
def test_same_result_with_a_note(name):
    assert_clean(read(NOTED[name][0]), NOTED[name][1])


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", "Температура воздуха в городе"),
        ("cp932", "東京の平均気温とその変化"),
        ("gbk", "北京市每月的平均气温"),
    ],
)
def test_other_code_pages(encoding, words):
    data = column(1, 5, 2, name=words).encode(encoding)
    guessed, told = read(data), read(data, encoding=encoding)
    assert guessed.first == [1, 5, 2]
    assert guessed.names[0] in guessed.notes and "--encoding" in guessed.notes
    assert (told.names, told.notes) == ([words], "")


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        (
            column("1.234", "12"),
            r"Line 2, column 'x' has '1.234'.*--decimal",
            {"decimal": ","},
            1234,
        ),
        (column("1,234", "12"), "has '1,234'.*--decimal", {"decimal": ","}, 1.234),
        (column('"1,234"', sep=","), "--decimal", {"decimal": "."}, 1234),
        (column("1.350", "282", sep="\t"), "--decimal", {"decimal": "."}, 1.35),
        (dated("01/02/2024", "03/02/2024"), "Line 2.*--date-order", {"date_order": "dmy"}, 0),
        (column(1, 2, "tbd", 4), "Line 4, column 'x' has 'tbd'.*--na", {"na": ("TBD",)}, 1),
        (column(1, "inf", 4), "Line 3.*not finite", {"na": ("inf",)}, 1),
        ("x\nabout 3\n5\n2\n", "Lines 1 and 2 both.*'about 3'", {"skip_lines": (range(2, 3),)}, 5),
        ("age,7,3\n5,2,1\n3,4,1\n", "Line 1.*'age'.*--header 1", {"header": 1}, 5),
        ("x,y\n1,5\n?!,2\n7,3\n", "Line 3.*--columns", {"columns": ["y"]}, 5),
        ("a,b\nc,d\n5,3\n2,7\n", "--header 2", {"header": 2}, 5),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, message, options, first):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options).first[0] == first


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        (CLEAN.replace("1.5", "about 1.5"), "Line 2, column 'temp °C' has 'about 1.5'"),
        (CLEAN.replace("2250", "#DIV/0!"), "Line 4, column 'sales'"),
        (CLEAN.replace("2250", "2,250"), "Line 4 has 6 cells"),
        (CLEAN.replace("Zürich", '"Zürich'), "Line 2 opens a quote"),
        (CLEAN.replace("2250", '"2250'), "Line 4 opens a quote"),
        (CLEAN.replace("01-03", "02-30"), "Line 4, column 'date' has '2024-02-30'"),
        (CLEAN.replace("2024-01-03", ""), "Line 4, column 'date' is missing"),
        (CLEAN + BODY, "Line 6, column 'date' repeats.*--by"),
        (CLEAN + CLEAN, "Line 6, column 'date' has 'date'"),
        (column("1,5", "2,5", "3.5"), "Line 4.*decimal comma"),
        (column("12%", "14%", "0.13"), "Line 4.*the unit %"),
        (column("2 kg", "3 kg", "500 g"), "Line 4.*the unit kg"),
        (column(1, 2, "1_000"), "Line 4"),
        (column(1, 2, "12\u00b9"), "Line 4"),
        (column(*range(3000), "oops", 7), "Line 3002"),
        ("x\n1\n2\nabc\n", "Line 4, column 'x' has 'abc'"),
        (dated("13/01/2024", "14/01/2024", "01/15/2024"), "Line 4.*not a date like"),
        ('[{"x": 1}, {"x": 2}]', "JSON"),
        (bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0rest", "old or encrypted Excel"),
        (b"\x93NUMPY\x01", "cannot be read as .npy"),
        (b"PAR1\x00\x00", "cannot be read as Parquet"),
        (b"PK\x03\x04xl/workbook", "cannot be read as xlsx"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_files_name_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("x\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("x\n1,234.5\n2.5\n", [1234.5, 2.5]),
        ("# data\nx,y\n7,5\n2,25\n", [7, 2]),
        ("Total sales\n1 234\n12\n", [1234, 12]),
        (column("1.234", "5.678", sep=","), [1.234, 5.678]),
        (column('"1,350"', "282", sep=","), [1350, 282]),
        ("x;y\n1.234;0,5\n12;2\n", [1234, 12]),
        (column("$1,200.50", "-$3", "($4)", "0"), [1200.5, -3, -4, 0]),
        (column("12,5 %", "3 %"), [12.5, 3]),
        (column("12,34,567.5", "1"), [1234567.5, 1]),
        ("# x y\n7.0e+00 2.0e+00\n3.0e+00 4.0e+00\n", [7, 3]),
    ],
)
def test_numbers(text, first):
    assert read(text).first == first


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("5.5,2\n3,4\n1,7\n", ["column 1", "column 2"], 3),
        ("5\n3\n", ["column 1"], 2),
        ("1990,2.5\n1991,4\n1992,7\n", ["column 2"], 3),
        ("2024-01-01,a,2\n2024-01-02,b,4\n", ["column 3"], 2),
        ("1,2,3\n4,5,6\n9,8,7\n", ["column 1", "column 2", "column 3"], 3),
        (",0,1\n0,5.5,2\n1,3,4\n2,1,7\n", ["0", "1"], 3),
        ("0,1,2\n5.5,2,1\n3,4,1\n", ["0", "1", "2"], 2),
        ("country,2019,2020\nChad,5,2\nPeru,3,4\n", ["2019", "2020"], 2),
        ("x,x\n5,2\n3,4\n", ["x", "x (2)"], 2),
        ("Title\n\nx\n5\n3\n", ["x"], 2),
        ('x\n5\n""\n3\n', ["x"], 3),
        ("x,y\n5,\n3,4\n", ["x", "y"], 2),
        ("x,y\nNA,NA\n3,4\n1,2\n", ["x", "y"], 3),
        ("firm,x\nTotal,5\nShell,3\nTotal,4\n", ["x"], 3),
    ],
)
def test_headers(text, names, rows):
    found = read(text)
    assert (found.names, len(found.values)) == (names, rows)
    assert ("No header" in found.notes) == names[0].startswith("column")


def test_guesses_about_rows_can_be_overruled():
    text = "firm,x\nShell,3\nBP,4\nTotal,5\n"
    assert read(text).first == [3, 4]
    assert read(text, skip_lines=()).first == [3, 4, 5]
    assert read(text, skip_lines=(range(2, 4),)).first == [5]
    assert read("5,2\n3,4\n", header=1).names == ["5", "2"]
    assert read("0,1,2\n5,2,1\n", header=0).first == [0, 5]
    assert "Line 6 is the sum" in read("x\n4\n1\n3\n2\n10\n").notes
    assert "Fewer than 2 cells in line 3" in read("x,y\n5,2\n3\n1,1\n").notes


@pytest.mark.parametrize(
    ("dates", "labels"),
    [
        (["31/01/2024", "1/2/2024"], ["2024-01-31", "2024-02-01"]),
        (["1/31/24", "2/1/24"], ["2024-01-31", "2024-02-01"]),
        (["01.02.1966", "03.02.1966"], ["1966-02-01", "1966-02-03"]),
        (["2024/1/31", "2024/02/01"], ["2024-01-31", "2024-02-01"]),
        (["31-Jan-24", "1 February 24"], ["2024-01-31", "2024-02-01"]),
        (["Wed, Jan 31st, 2024", "Thu, Feb 1, 2024"], ["2024-01-31", "2024-02-01"]),
        (["20240131", "20240201"], ["2024-01-31", "2024-02-01"]),
        (["45322", "45323"], ["2024-01-31", "2024-02-01"]),
        (["1706659200000", "1706745600000"], ["2024-01-31", "2024-02-01"]),
        (["2024年1月31日", "2024年2月1日"], ["2024-01-31", "2024-02-01"]),
        (["Dec-66", "Jan-67"], ["1966-12", "1967-01"]),
        (["1966M12", "1967M01"], ["1966-12", "1967-01"]),
        (["Q4 1966", "Q1 1967"], ["1966Q4", "1967Q1"]),
        (["2024-W05", "2024-W06"], ["2024-01-29", "2024-02-05"]),
        (["1/31/2024", "1/31/2024 1:05 PM"], ["2024-01-31 00:00:00", "2024-01-31 13:05:00"]),
        (["9:30", "10:00"], ["9:30", "10:00"]),
        (
            ["31/01/2024 9:30 +0530", "31/01/2024 9:31 +05:30"],
            ["2024-01-31 09:30:00+05:30", "2024-01-31 09:31:00+05:30"],
        ),
        (
            ["31/01/2024 9:30 gmt", "31/01/2024 9:00 -01"],
            ["2024-01-31 09:30:00+00:00", "2024-01-31 10:00:00+00:00"],
        ),
        (
            ["2024-10-27T02:30:00+02:00", "2024-10-27T02:00:00+01:00"],
            ["2024-10-27 00:30:00+00:00", "2024-10-27 01:00:00+00:00"],
        ),
    ],
)
def test_dates(dates, labels):
    found = read(dated(*dates))
    assert (found.labels, found.first) == (labels, [0, 2])
    assert "order" not in found.notes


def test_day_and_month_are_told_apart_by_even_spacing():
    found = read(dated("01/11/2023", "01/12/2023", "01/01/2024", "01/02/2024"))
    assert found.labels == ["2023-11-01", "2023-12-01", "2024-01-01", "2024-02-01"]
    assert "--date-order" in found.notes


def test_dates_that_tell_no_order_only_label_the_rows():
    found = read(dated("Jan 30", "Jan 31", "Feb 01", "Feb 02"))
    assert found.labels == ["Jan 30", "Jan 31", "Feb 01", "Feb 02"]
    assert "unchecked" in found.notes


def test_time_in_several_columns():
    assert read("Month,Year,x\nJan,2024,5\nDec,2023,3\n").labels == ["2023-12", "2024-01"]
    found = read("date,time,x\n2024-01-01,9:30,5\n2024-01-01,10:00,3\n")
    assert (found.labels[1], found.notes) == ("2024-01-01 10:00:00", "")
    assert read("year,x\n2001,5\n2000,3\n", time=["none"]).first == [5, 3]
    assert "Line 3, column 'year' repeats" in read("year,x\n2000,5\n2000,3\n").notes


def test_years_dates_and_ids_are_not_data():
    text = (
        "n,Patient ID,userId,birth_year,sales per year,paid,zip,blank,ok\n"
        "1,17,5,1980,1990,3,1000,,yes\n2,12,9,1975,2005,1,2000,,no\n3,40,2,1990,1700,2,1500,,yes\n"
    )
    found = read(text, time=["none"])
    assert found.names == ["sales per year", "paid"]
    assert list(found.unused.values()) == ["row number", "ID", "ID", "year", "ID", "empty", "text"]
    assert read(text, ["OK,patient_id", "6"], ["none"]).values[0].tolist() == [1, 17, 3]
    with pytest.raises(ValueError, match=r"no column 'payd'\. Did you mean 'paid'"):
        read(text, ["payd"])


def test_a_column_named_time_is_data_unless_it_runs():
    assert read("time (s),x\n0.0,5\n0.1,3\n0.2,4\n").names == ["x"]
    assert read("year,time,x\n1896,120,5\n1900,110,3\n1904,100,4\n").names == ["time", "x"]
    assert read("time,x\n12.5,5\n10.1,3\n11.2,4\n").names == ["time", "x"]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("t", np.arange(8)),
        ("t", [0.3, 1.9, 2.2, 7.5]),
        ("T", np.arange(8)),
        ("time (s)", np.arange(20) / 10),
        ("time", np.arange(20) ** 2 / 7),
        ("step", np.delete(np.arange(0, 200, 10), [3, 11])),
        ("ts", 1.7e9 + np.arange(9) ** 2),
    ],
)
def test_a_shuffled_time_is_never_data(name, times):
    frame = pd.DataFrame({name: times, "x": np.arange(len(times)) ** 2})
    found = read(frame.sample(frac=1, random_state=1).to_csv(index=False))
    assert (found.names, found.first) == (["x"], frame["x"].tolist())


def test_counters_are_not_data_beside_a_date_or_in_a_long_table():
    frame = pd.DataFrame({"x": np.arange(12) ** 2, "t": np.arange(12)})
    dated = frame.assign(date=pd.date_range("2024-01-01", periods=12))
    assert read(dated.sample(frac=1, random_state=0).to_csv()).names == ["x"]
    assert read(dated.assign(t=frame["x"] / 9).to_csv()).names == ["x", "t"]  # a temperature
    long = pd.concat([frame] * 3).rename(columns={"t": "time"}).sample(frac=1, random_state=0)
    assert read(long.to_csv(index=False), time=["none"]).names == ["x"]
    waits = long.assign(time=np.random.default_rng(0).poisson(9, len(long)))
    assert read(waits.to_csv(index=False)).names == ["x", "time"]


def test_a_number_can_stand_for_missing():
    assert np.isnan(read(column(1, "-999.0", 2), na=("-999",)).first).tolist() == [0, 1, 0]


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def test_npy():
    found = read(saved(lambda file: np.save(file, np.array(VALUES, ">f4"))))
    np.testing.assert_array_equal(found.values, VALUES)
    assert read(saved(lambda file: np.save(file, np.array([True, False])))).first == [1, 0]
    with pytest.raises(ValueError, match=r"shape \(2, 2, 2\)"):
        read(saved(lambda file: np.save(file, np.zeros((2, 2, 2)))))
    with pytest.raises(ValueError, match=r"cannot be read as \.npy"):
        read(saved(lambda file: np.save(file, np.array([{}]), allow_pickle=True)))


def test_parquet_with_an_index_and_nullable_columns(monkeypatch):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"], index_col="date")
    data = saved(frame.convert_dtypes().to_parquet)
    assert_clean(read(data))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"jaxclust\[parquet\]"):
        read(data)


def test_xlsx_with_a_cover_sheet_and_a_title():
    book = openpyxl.Workbook()
    book.active.append(["About this book"])
    sheet = book.create_sheet("Data")
    for row in [["Sales report"], [], HEADER.split(",")]:
        sheet.append(row)
    for i, (date, (temp, sales)) in enumerate(zip(DATES, VALUES, strict=True)):
        day = datetime.date.fromisoformat(date)
        sheet.append([i, day, "Genève", None if i == 2 else temp, str(sales) if i else sales])
    data = saved(book.save)
    assert_clean(read(data), "Read the sheet 'Data'")
    assert_clean(read(data, sheet="data"), "Left out row 1")
    with pytest.raises(ValueError, match="one of 'Sheet', 'Data'"):
        read(data, sheet="other")


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(
    st.lists(
        st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=2), min_size=1, max_size=6
    ),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
    st.integers(0, 4),
)
def test_numbers_are_read_right_or_refused(rows, sep, marks, places):
    def spell(number):
        text = f"{number / 10**places:,.{places}f}".translate({44: marks[1], 46: marks[0]})
        return f'"{text}"' if sep in text else text

    text = f"tag{sep}x{sep}y\n" + "".join(f"a{sep}{spell(x)}{sep}{spell(y)}\n" for x, y in rows)
    wanted = np.array(rows) / 10**places
    np.testing.assert_array_equal(read(text, decimal=marks[0]).values, wanted)
    if marks[1] == "." and sep != ";" and not places:
        return  # 1.234 in such a file is a decimal, as the docs say
    try:
        np.testing.assert_array_equal(read(text).values, wanted)
    except ValueError as error:
        assert "--decimal" in str(error)
