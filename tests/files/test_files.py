import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from pandas.testing import assert_frame_equal

import gee_jax as gj
from gee_jax.files.formats import parse_table
from gee_jax.files.request import Request

CLEAN = "id,größe,arm,seen\n007,1.5,été,2024-01-13\n7,,b,2024-02-01\n7,-1234.25,b,2024-02-15\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7", "7"],
        "größe": [1.5, np.nan, -1234.25],
        "arm": ["été", "b", "b"],
        "seen": pd.to_datetime(["2024-01-13", "2024-02-01", "2024-02-15"]),
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(raw, columns=tuple(EXPECTED), **options):
    raw = raw.encode() if isinstance(raw, str) else raw
    return parse_table(raw, "file", Request(columns, ["id"], **options))[list(columns)].reset_index(drop=True)


def saved(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "full-width digits": CLEAN.replace("-1234.25", "－１２３４．２５"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "Trial data, 2024\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n7,,", "\n\n,,,\n7,,") + "\n,,,\n",
    "padded": CLEAN.replace(",", " , "),
    "cased": CLEAN.replace("id,größe,arm", "ID,Größe,ARM"),
    **{f"missing {code}": CLEAN.replace(",,", f",{code},") for code in ("NA", ".", "#N/A", "NULL")},
    "day first": CLEAN.replace("2024-01-13", "13/01/2024")
    .replace("2024-02-01", "01/02/2024")
    .replace("2024-02-15", "15/02/2024"),
    "named months": CLEAN.replace("2024-01-13", "13JAN2024").replace("2024-02-01", "1-Feb-2024"),
    "total": CLEAN + "Total,-1232.75,,\n",
    "repeated header": CLEAN.replace("\n7,,", "\nid,größe,arm,seen\n7,,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "excel": saved(EXPECTED.to_excel, index=False, startrow=2, startcol=1),
    "parquet": saved(EXPECTED.rename(columns=str.title).to_parquet),
    "stata": saved(EXPECTED.to_stata, write_index=False, version=118),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_way_of_saving_gives_the_clean_table(name):
    assert_frame_equal(read(VARIANTS[name]), EXPECTED, check_dtype=False)


def test_sas_transport_file(tmp_path):
    import pyreadstat

    frame = pd.DataFrame({"id": ["007", "7"], "y": [0.0, 1.5]})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), file_format_version=5)
    assert_frame_equal(read((tmp_path / "a.xpt").read_bytes(), ["id", "y"]), frame, check_exact=True, check_dtype=False)


@pytest.mark.parametrize(
    ("text", "message", "option", "value"),
    [
        ('x,z\n"1,234",1\n5,1\n', "'1,234' on line 2.*--decimal", {"decimal": "."}, 1234),
        ("x;z\n1.234;1\n5;1\n", "'1.234' on line 2.*--decimal", {"decimal": "."}, 1.234),
        ("x,z\n01/02/2024,1\n", "line 2.*--dates", {"dates": "dmy"}, pd.Timestamp("2024-02-01")),
    ],
)
def test_ambiguity_names_the_cell_and_the_option_that_settles_it(text, message, option, value):
    with pytest.raises(gj.DataError, match=message):
        read(text, ["x"])
    assert read(text, ["x"], **option)["x"][0] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,z\n1,2\n1,5,2\n3,4\n", "Line 3 of file has 3 cells"),
        ('x,z\n1,"a\n2,b\n3,c\n', "quotation mark"),
        ("x;z\n1.5;1\n2,5;1\n3,5;1\n", "'1.5' on line 2"),
        ("x,z\n(0.5),1\n0.5,1\n", "line 2 .* may be a negative number"),
        ("x,z\n0.5,1\n0.5-,1\n", "line 3 .* may be a negative number"),
        ("x,z\n", "no rows"),
        ("X,x ,z\n1,2,3\n".replace("x ", "ｘ"), "could be any"),
        ("x,z\nDrug,1\ndrug,2\n", "only in letter case"),
        ("x,z\nété,1\nété,2\n".encode() + "é,3\n".encode("cp1252"), "UTF-8, except on line 4"),
        (b"PK\x03\x04junk", "cannot be read"),
    ],
)
def test_broken_files(text, message):
    with pytest.raises(gj.DataError, match=message):
        read(text, ["x"])


def test_a_stray_cell_is_named_and_makes_no_factor():
    text = "y;x\n" + "".join(f"{n % 3};{n},5\n" for n in range(40)).replace("\n1;7,5", "\n1;7,5o")
    with pytest.raises(gj.DataError, match="except for '7,5o' in line 9"):
        gj.glm("y ~ x", parse_table(text.encode(), "file", Request(["y", "x"])))


def test_several_sheets_need_a_choice():
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        for name, value in (("old", 1.234), ("new", 2.345)):
            pd.DataFrame({"x": [value], "z": [1]}).to_excel(writer, sheet_name=name, index=False)
    with pytest.raises(gj.DataError, match="--sheet"):
        read(buffer.getvalue(), ["x"])
    assert read(buffer.getvalue(), ["x"], sheet="new")["x"][0] == 2.345


PIECES = [*',;\t"\n\r .-', "id", "x", "1", "2,5", "NA", "1e999", "31/02/2024", "9999-01-01", "é", "#", "sep=", "true"]


def spliced(raw, place, patch):
    return raw[: place % len(raw)] + patch + raw[place % len(raw) + 1 :]


@settings(max_examples=1200)
@given(
    st.binary(max_size=60)
    | st.lists(st.sampled_from(PIECES), max_size=40).map(lambda pieces: "".join(pieces).encode())
    | st.builds(
        spliced,
        st.sampled_from(
            [v if isinstance(v, bytes) else v.encode() for k, v in VARIANTS.items() if k not in ("excel", "stata")]
        ),
        st.integers(0, 9999),
        st.binary(max_size=3),
    )
)
def test_fuzzed_files_give_tables_or_data_errors(raw):
    try:
        table = parse_table(raw, "file", Request(["id", "x", "größe", "seen"], ["id"]))
    except gj.DataError:
        return
    assert isinstance(table, pd.DataFrame)
