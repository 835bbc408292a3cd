import pytest

import gee_jax as gj


def test_each_has_its_rows_and_its_credit():
    assert {name: len(gj.datasets.load(name)) for name in gj.datasets.names()} == {
        "actg175": 2139,
        "awards": 3821,
        "epil": 236,
        "rat_pups": 322,
        "respiratory": 444,
    }
    assert "Thall and Vail" in gj.datasets.load("epil").attrs["credit"]
    with pytest.raises(gj.DataError, match="Did you mean 'respiratory'"):
        gj.datasets.load("respiratry")
