"""A write that fails names its place, and leaves nothing half written."""

import errno
import io
import os
import sys

import pytest

import gee_jax as gj
from gee_jax.cli.main import main


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(("writes", "name"), [(0, r"manifest\.json"), (1, r"\.parquet")])
def test_a_run_folder(writes, name, tmp_path, monkeypatch):
    study = gj.Study(gj.generators.normal_mean, gj.models.GLM(), {"mean": gj.Target([1])})
    outcomes = iter([id] * writes)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=f"No space.*{tmp_path.name}.*{name}"):
        patch.setattr(os, "fsync", lambda file: next(outcomes, full)(file))
        study.run(10, 1, tmp_path)
    assert len([file for file in tmp_path.rglob("*") if file.is_file() and file.name != ".lock"]) == writes
    assert study.run(10, 1, tmp_path).replicates().equals(study.run(10, 1).replicates())


def test_standard_output(monkeypatch):
    class Full(io.StringIO):
        write = full

    monkeypatch.setattr(sys, "argv", ["gee-jax", "data", "epil"])
    monkeypatch.setattr(sys, "stdout", Full())
    with pytest.raises(SystemExit, match=r"No space.*standard output"):
        main()
