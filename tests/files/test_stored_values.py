"""What typed files store in their own way: checksums, error cells, code pages and dates."""

import io
import struct
import zipfile
from datetime import date, datetime
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import gee_jax as gj
from gee_jax.files.formats import parse_table
from gee_jax.files.request import Request
from tests.files.test_codes_and_labels import saved, transport

# With their codes in the binary formats.
ERRORS = {"#NULL!": 0, "#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23, "#NAME?": 29, "#NUM!": 36, "#N/A": 42}


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def csv(rows):
    return "\n".join(",".join("" if cell is None else str(cell) for cell in row) for row in rows).encode()


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def xls(rows):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for r, row in enumerate(rows):
        for c, cell in enumerate(row):
            if cell in ERRORS:
                sheet.row(r).set_cell_error(c, ERRORS[cell])
            elif cell is not None:
                sheet.write(r, c, cell)
    book.save(file := io.BytesIO())
    return file.getvalue()


def xlsb(rows):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def stored(column, cell):
        place = struct.pack("<II", column, 0)
        if cell in ERRORS:
            return record(3, place + bytes([ERRORS[cell]]))
        return record(6, place + wide(cell)) if isinstance(cell, str) else record(5, place + struct.pack("<d", cell))

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 2)) + record(145)
    for r, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", r) + bytes(13))
        sheet += b"".join(stored(c, cell) for c, cell in enumerate(row) if cell is not None)
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    book = record(156, struct.pack("<II", 0, 1) + wide("r") + wide("a")) + record(144) + record(132)
    return zipped(
        {
            "_rels/.rels": link.format("r", f"{kind}officeDocument", "xl/workbook.bin"),
            "xl/workbook.bin": book,
            "xl/_rels/workbook.bin.rels": link.format("r", f"{kind}worksheet", "worksheets/sheet1.bin"),
            "xl/worksheets/sheet1.bin": sheet + record(146),
        }
    )


def ods(rows, error='office:value-type="string" office:string-value=""'):
    def stored(cell):
        if cell is None:
            return "<table:table-cell/>"
        kind = '"string"' if isinstance(cell, str) else f'"float" office:value="{cell}"'
        attributes = error if cell in ERRORS else f"office:value-type={kind}"
        return f"<table:table-cell {attributes}><text:p>{cell}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(stored, row))}</table:table-row>" for row in rows)
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<office:spreadsheet><table:table table:name="a">{body}</table:table></office:spreadsheet>',
        }
    )


def ods_with_zero(rows):
    return ods(rows, 'office:value-type="float" office:value="0"')


def ods_with_mark(rows):
    return ods(rows, 'office:value-type="string" office:string-value="" calcext:value-type="error"')


@pytest.mark.parametrize("write", [csv, xlsx, xls, xlsb, ods, ods_with_zero, ods_with_mark])
@pytest.mark.parametrize("error", ERRORS)
def test_error_cells_are_named_in_every_format(write, error):
    raw = write([[None] * 3, [None, "g", "y"], [None, "a", 1.5], [None, "b", error], [None, error, 2.5]])
    for column, line in (("y", 4), ("g", 5)):
        request = Request([column], labels=["g"])
        if error == "#N/A":
            assert parse_table(raw, "file", request)[column].isna().sum() == 1
            assert f"#N/A in line {line}" in request.notes[-1]
        else:
            with pytest.raises(gj.DataError, match=f"on line {line} of column '{column}'.*--na") as caught:
                parse_table(raw, "file", request)
            assert error in str(caught.value)
    np.testing.assert_array_equal(parse_table(raw, "file", Request(["y"], missing=[error]))["y"], [1.5, np.nan, 2.5])


@pytest.mark.parametrize(
    "error", ["#SPILL!", "#BEZUG!", "#¡DIV/0!", "#¿NOMBRE?", "#ССЫЛКА!", "#NV", "Err:502", "######"]
)
def test_errors_of_other_versions_and_languages(error):
    raw = csv([["g", "z"], ["#1", "#12"], [error, "#FF0000"], ["b", "#ok!"]])
    with pytest.raises(gj.DataError, match="spreadsheet's error"):
        parse_table(raw, "file", Request(["g"]))
    assert parse_table(raw, "file", Request(["z"]))["z"].tolist() == ["#12", "#FF0000", "#ok!"]


def test_a_files_own_checksums_are_compared():
    frame = pd.DataFrame({"y": [1.25, 2.75]})
    parquet = frame.to_parquet(compression=None, use_dictionary=False, write_statistics=False, write_page_checksum=True)
    with zipfile.ZipFile(io.BytesIO(xlsx([["y"], [1.25], [2.75]]))) as archive:
        workbook = zipped({name: archive.read(name) for name in archive.namelist()})
    for raw, stored in ((parquet, partial(struct.pack, "<d")), (workbook, lambda value: str(value).encode())):
        assert parse_table(raw, "file", Request())["y"].tolist() == [1.25, 2.75]
        with pytest.raises(gj.DataError, match="CRC"):
            parse_table(raw.replace(stored(2.75), stored(9.75)), "file", Request())


def stata(frame, **options):
    return saved(frame.to_stata, write_index=False, **options)


def labelled(write, frame):
    return saved(partial(write, frame.assign(k=[1, 2])), variable_value_labels={"k": {1: "QQQQ", 2: "b"}})


IN_A_CODE_PAGE = {
    "stata 10": partial(labelled, partial(pyreadstat.write_dta, version=10)),
    "stata 13": lambda frame: stata(frame.assign(k=pd.Categorical(frame["g"])), version=117, convert_strl=["g"]),
    "stata 14": partial(labelled, pyreadstat.write_dta),
    "spss": partial(labelled, pyreadstat.write_sav),
    "sas transport": lambda frame: transport(frame.assign(k=frame["g"])),
}


@pytest.mark.parametrize("kind", IN_A_CODE_PAGE)
@pytest.mark.parametrize(
    ("encoding", "label"),
    [("cp1251", "Киев"), ("windows-1250", "Łódź"), ("latin-1", "Köln"), ("mac_roman", "Köln"), ("shift_jis", "東京")],
)
def test_code_pages(kind, encoding, label):
    raw = IN_A_CODE_PAGE[kind](pd.DataFrame({"g": ["QQQQ", "b"]})).replace(b"QQQQ", label.encode(encoding))
    read = parse_table(raw, "file", request := Request(encoding=encoding))
    assert read.to_dict("list") == {"g": [label, "b"], "k": [label, "b"]} and not request.notes
    unasked = parse_table(raw, "file", request := Request())
    assert "--encoding" in request.notes[0] and (encoding != "latin-1" or unasked.equals(read))


def test_an_old_stata_file_without_accents_needs_no_note():
    raw = stata(pd.DataFrame({"g": ["a"], "unused": ["é"]}), version=114)
    parse_table(raw, "file", request := Request(["g"]))
    assert not request.notes
    with pytest.raises(gj.DataError, match="Unknown encoding"):
        parse_table(raw, "file", Request(encoding="cp125"))


DAY, MOMENT = date(2021, 3, 4), datetime(2021, 3, 4, 5, 6, 7)
SAS_DAYS = ["DATE9", "date9", "YYMMDD10", "MMDDYYS10", "MONYY7", "WORDDATE18", "YYQ6", "YEAR4", "E8601DA", "NLDATE20"]
SAS_MOMENTS = ["DATETIME20", "DATETIME22.3", "DTDATE9", "E8601DZ", "B8601DN", "NLDATM30", "EURDFDT20"]
OTHERS = ["TIME8", "HHMM5", "E8601TM", "BEST12", "DOLLAR8.2", "DATEGRP"]
STORED = {
    "sas": (
        partial(transport, file_format_version=8),
        [(each, (DAY - date(1960, 1, 1)).days, DAY) for each in SAS_DAYS]
        + [(each, (MOMENT - datetime(1960, 1, 1)).total_seconds(), MOMENT) for each in SAS_MOMENTS]
        + [(each, 90_000, 90_000) for each in OTHERS]
        + [("DATE9", -86_000, date(1724, 7, 16)), ("DATE9", 2e9, 2e9)],
    ),
    "spss": (
        lambda frame, **options: saved(partial(pyreadstat.write_sav, frame), **options),
        [(each, (DAY - date(1582, 10, 14)).total_seconds(), DAY) for each in ("DATE11", "EDATE10", "MOYR8", "QYR8")]
        + [("DATETIME20", (MOMENT - datetime(1582, 10, 14)).total_seconds(), MOMENT)]
        + [("TIME8", 90_000, 90_000), ("WKDAY3", 2, 2), ("MONTH3", 2, 2)],
    ),
}


@pytest.mark.parametrize("kind", STORED)
def test_dates_are_told_by_their_display_format(kind):
    write, cases = STORED[kind]
    frame = pd.DataFrame({f"v{k}": [number, np.nan] for k, (_, number, _) in enumerate(cases)})
    raw = write(frame, variable_format={f"v{k}": display for k, (display, _, _) in enumerate(cases)})
    read = parse_table(raw, "file", Request())
    assert read.iloc[0].tolist() == [value for _, _, value in cases]
    assert read.iloc[1].isna().all()


@pytest.mark.parametrize("version", [10, 14])
def test_statas_dates_are_those_of_pandas(version):
    counts = {"td": 22_000, "tc": 1.9e12 + 1, "tw": 3_171, "tm": 731, "tq": 243, "th": 121, "ty": 2_020}
    frame = pd.DataFrame({unit: [count, 1999 if unit == "ty" else -5, np.nan] for unit, count in counts.items()})
    frame = frame.assign(leap=frame["tc"], left=frame["td"])
    displays = {unit: f"%{unit}" for unit in counts} | {"leap": "%tC", "left": "%-td"}
    raw = saved(partial(pyreadstat.write_dta, frame), version=version, variable_format=displays)
    read = parse_table(raw, "file", Request())
    expected = pd.read_stata(io.BytesIO(raw), columns=list(counts))
    for name, peer in [*zip(counts, counts, strict=True), ("leap", "tc"), ("left", "td")]:
        assert read[name].tolist() == expected[peer].tolist()
