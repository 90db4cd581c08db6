"""An ordinary file gives the same result as a clean one."""

import gzip
import io
from datetime import time
from math import nan

import openpyxl
import pytest
import xlwt

from streamcast.errors import InputError
from tests.support.history_files import assert_series, moments, plain, read, warnings

VALUES = [1520.5, -3.25, 0.0, 8100.75, 12.0, 640.5]
CLEAN = plain(VALUES)
HEADER, *ROWS = CLEAN
TEXT = "\n".join(CLEAN) + "\n"
ACCENTED = TEXT.replace("power_kw", "Puissance générée (kW)")

LAYOUTS = {
    **{name: ACCENTED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: TEXT.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "gzip": gzip.compress(TEXT.encode()),
    "CR": TEXT.replace("\n", "\r"),
    "CRLF and Ctrl-Z": TEXT.replace("\n", "\r\n") + "\x1a",
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", " | "),
    "spaces": TEXT.replace(",", " "),
    "spaces, also in the time": TEXT.replace(",", " ").replace("T", " "),
    "aligned": TEXT.replace(",", "    ").replace("T", " ").replace("power_kw", "Active power"),
    "semicolons": "sep=;\n" + TEXT.replace(",", ";").replace(".", ","),
    "quoted": ['"' + line.replace(",", '", "').replace(".", ",") + '"' for line in CLEAN],
    "upper case": TEXT.upper(),
    "lower case": TEXT.lower(),
    "no header": ROWS,
    "a title and no header": ["North farm", *ROWS],
    "titles with dates": ["From,2014-01-25", "To,2014-01-26", "Capacity,50000", "", *CLEAN],
    "empty rows": [",", HEADER, "", *ROWS[:2], " ", ",,,", *ROWS[2:]],
    "comments": [HEADER, "# checked", *ROWS[:2], "# 2014-01-26,9", *ROWS[2:]],
    "a footer": [*CLEAN, "Total,10270.5", "Exported by the historian"],
    "joined exports": [*CLEAN[:3], "\ufeff" + HEADER, *ROWS[2:]],
    "newest first": [HEADER, *reversed(ROWS)],
    "trailing separators": [HEADER, *(row + ",," for row in ROWS)],
    "an index": ["," + HEADER, *(f"{place},{row}" for place, row in enumerate(ROWS))],
    "a line break in a name": ['timestamp,"Power\n(kW)"', *ROWS],
    "a two-row header": ["Details,Values", *CLEAN],
    "a logger's four header rows": ["Logger,mast", "TIMESTAMP,P_Avg", "TS,kW", ",Avg", *ROWS],
    "annotations": ["#datatype,dateTime,double", f",{HEADER}", *(f",{row}" for row in ROWS)],
    "a dated preamble": ["made,rev", "20140126,3", f"{HEADER},x", *(f"{row},1" for row in ROWS)],
    "an unnamed time": [",power_kw", *ROWS],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(tmp_path, layout):
    assert_series(read(tmp_path, LAYOUTS[layout]), VALUES)


def test_a_row_with_too_few_cells_is_pointed_out(tmp_path):
    series = read(tmp_path, plain(["1,7", "2", "3,7"], "time,power_kw,wind"))
    assert_series(series, [1, 2, 3])
    assert "too few cells, the first at line 3" in warnings(series)


def test_a_numbered_turbine_is_not_a_comment(tmp_path):
    lines = [f"turbine,{HEADER}", *(f"{name},{row}" for name in ("#1", "#2") for row in ROWS)]
    assert_series(read(tmp_path, lines), [2 * value for value in VALUES])


@pytest.mark.parametrize(
    ("encoding", "name", "factor"),
    [("gb18030", "功率(万kW)", 10_000), ("cp1252", "Puissance générée (kW)", 1)],
)
def test_a_code_page_is_recognised(tmp_path, encoding, name, factor):
    content = "\n".join(plain([f"{v},7" for v in VALUES], f"time,{name},x")).encode(encoding)
    assert_series(read(tmp_path, content, power_column=name), [factor * v for v in VALUES])


def test_another_code_page_is_asked_for(tmp_path):
    content = "\n".join(plain([f"7,{v}" for v in VALUES], "time,需要(kW),風力(kW)")).encode("cp932")
    with pytest.raises(InputError, match="give --encoding"):
        read(tmp_path, content, power_column="風力(kW)")
    assert_series(read(tmp_path, content, power_column="風力(kW)", encoding="cp932"), VALUES)
    with pytest.raises(InputError, match="--encoding 'klingon' is not known"):
        read(tmp_path, content, encoding="klingon")


def test_a_binary_workbook(tmp_path):
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet, as_time = book.add_sheet("Data"), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
    sheet.write(2, 1, "Time")
    sheet.write(2, 2, "kW")
    for row, (moment, kw) in enumerate(zip(moments(6), VALUES, strict=True), start=3):
        sheet.write(row, 1, moment.replace(tzinfo=None), as_time)
        sheet.write(row, 2, kw)
    book.save(content)
    assert_series(read(tmp_path, content.getvalue(), power_column="3"), VALUES)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def test_workbook(tmp_path):
    times = [moment.replace(tzinfo=None) for moment in moments(5)]
    rows = list(zip(times, [1.234, None, "2,5", "#N/A", 7], strict=True))
    content = workbook(About=[["North farm"]], Data=[["Export"], [], ["Time", "MW"], *rows])
    assert_series(read(tmp_path, content), [1234, nan, 2500, nan, 7000])


def test_workbook_with_date_and_time_cells_and_two_sheets(tmp_path):
    rows = [(at.date(), time(at.hour, at.minute), 1.125) for at in moments(6)]
    content = workbook(North=[["Date", "Time", "kW"], *rows], South=[["Date", "Time", "MW"], *rows])
    with pytest.raises(InputError, match=r"'North', 'South'.*--sheet"):
        read(tmp_path, content)
    assert_series(read(tmp_path, content, sheet="south"), [1125] * 6)


def test_several_files_in_any_order_and_form(tmp_path):
    later = plain([value / 1000 for value in VALUES], "Zeit;Leistung [MW]")
    later = [later[0], *(row.replace(",", ";").replace(".", ",") for row in later[3:])]
    series = read(tmp_path, later, CLEAN[:4])
    assert_series(series, VALUES)
    assert not warnings(series)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, *(row.replace(".", ",") for row in ROWS)], "line 2 has 3 cells"),
        ([*CLEAN[:3], ROWS[2].replace(",", ',"'), *ROWS[3:]], "line 4: a quotation mark"),
        ([*CLEAN[:4], "timestamp,power_mw", *ROWS[3:]], "a second, different header"),
        ([HEADER], "found no rows"),
        ([""], "the file is empty"),
        (plain(["", "", ""]), "every value is missing"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "damaged, or needs a password"),
        (gzip.compress(TEXT.encode())[:-12], "gzip data is damaged"),
        (workbook(Data=[["Time"]])[:-200], "workbook is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal_names_the_file_and_the_cause(tmp_path, lines, message):
    with pytest.raises(InputError, match=rf"history0\.csv: .*{message}"):
        read(tmp_path, lines)
