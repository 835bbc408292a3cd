"""The same table in every format, with its missing-value codes and its labels spelt in many ways."""

import decimal
import io
import tempfile
import unicodedata
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import gee_jax as gj
from gee_jax.files.formats import parse_table
from gee_jax.files.request import Request


def saved(write, **options):
    with tempfile.TemporaryDirectory() as folder:
        write(path := f"{folder}/file", **options)
        return Path(path).read_bytes()


def excel(frame):
    frame.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


def transport(frame, **options):
    return saved(partial(pyreadstat.write_xport, frame), **({"file_format_version": 5} | options))


FORMATS = {
    "csv": lambda frame: frame.to_csv(index=False, float_format="%.2f").encode(),
    "decimal commas": lambda frame: frame.to_csv(index=False, sep=";", decimal=",", float_format="%.3f").encode(),
    "excel": excel,
    "parquet": lambda frame: frame.to_parquet(),
    "parquet dictionaries": lambda frame: frame.astype({"g": "category"}).to_parquet(),
    "parquet decimals": lambda frame: frame.assign(z=[decimal.Decimal(f"{z:.2f}") for z in frame["z"]]).to_parquet(),
    "stata": lambda frame: saved(frame.astype({"z": "float32"}).to_stata, write_index=False, version=118),
    "spss": lambda frame: saved(partial(pyreadstat.write_sav, frame)),
    "compressed spss": lambda frame: saved(partial(pyreadstat.write_sav, frame), compress=True),
    "sas transport": transport,
    "sas transport 8": partial(transport, file_format_version=8),
}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("codes", [["-99.9", "-99", "unk"], ["-99,90", "−99.0", "UNK"]])
def test_missing_codes_match_by_value(kind, codes):
    frame = pd.DataFrame({"z": [0.5, -99.9, -99, 0], "g": ["a", "unk", "b", "-99"]})
    read = parse_table(FORMATS[kind](frame), "file", Request(["z", "g"], missing=codes))
    np.testing.assert_array_equal(read["z"].astype(float), [0.5, np.nan, np.nan, 0])
    assert read["g"].isna().tolist() == [False, True, False, True]


def test_a_code_spares_labels_and_numbers_that_only_resemble_it():
    read = parse_table(
        b"id;z;day\n001;1.000;1900-01-01\n1;1,5;2024-01-02\n",
        "file",
        Request(labels=["id"], missing=["1", "1900-01-01"]),
    )
    assert read.isna().to_numpy().tolist() == [[False, False, True], [True, False, False]]


@pytest.mark.parametrize("kind", FORMATS)
def test_labels_that_look_alike_are_one(kind):
    labels = ["St Zoë 1", "St\u00a0Zoë 1", unicodedata.normalize("NFD", "St Zoë 1"), "St  Zoë \uff11\u200b", "St Zoe 1"]
    request = Request(["z", "g"])
    read = parse_table(FORMATS[kind](pd.DataFrame({"z": 0.5, "g": labels})), "file", request)
    assert read["g"].tolist() == ["St Zoë 1"] * 4 + ["St Zoe 1"]
    assert "read as one" in request.notes[-1]


def test_sas_transport_files_keep_their_rows_and_members():
    frame = pd.DataFrame({"y": [1.0, 2, 3, 4, 5, 6], "note": ["withdrew", "", "", "", "", ""]})
    library = transport(frame, table_name="A") + transport(frame[["y"]].head(4), table_name="B")[240:]
    assert len(parse_table(library, "file", Request(["y", "note"]))) == 6
    assert len(parse_table(library, "file", Request(["y"], sheet="B"))) == 4
    with pytest.raises(gj.DataError, match=r"'A', 'B'.*--sheet"):
        parse_table(library, "file", Request(["y"]))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(write):
    frame = pd.DataFrame({"g": [3, 1, 2, 9], "age": [30, 40, 50, 99]}, dtype="int32")
    labels = {"g": {1: "z", 2: "Other", 3: "Other", 9: "Refused"}, "age": {99: "99 or more"}}
    raw = saved(partial(write, frame), variable_value_labels=labels)
    for code in ("9", "Refused"):
        read = parse_table(raw, "file", Request(missing=[code]))
        assert list(read["g"].cat.categories) == ["z", "Other (2)", "Other (3)"]
        assert read["g"].cat.codes.tolist() == [2, 0, 1, -1]
        assert read["age"].tolist() == [30, 40, 50, 99]


def test_a_spreadsheets_stored_numbers_need_no_decimal_mark():
    raw = excel(pd.DataFrame({"y": [1.125, "2,5", 3], "z": [0.5, 10, 2.5]}))
    for mark in (None, ","):
        read = parse_table(raw, "file", Request(labels=["z"], decimal=mark))
        assert read.to_dict("list") == {"y": [1.125, 2.5, 3], "z": ["0.5", "10", "2.5"]}


def test_offsets_from_utc_are_kept():
    read = parse_table(b"y,t\n1,2024-10-27 02:00+02:00\n2,2024-10-27 02:00+01:00\n", "file", Request())
    assert read["t"].iloc[1] - read["t"].iloc[0] == pd.Timedelta(hours=1)
