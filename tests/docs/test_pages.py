"""Runs every example in the README and the manual. A text block after one must be its real output."""

import contextlib
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import gee_jax as gj
from tests.docs.pages import PAGES, ROOT, blocks_of, gives_other_draws


def run_command(line):
    line, _, file = line.partition(" > ")
    printed = b""
    for _, name, *words in map(shlex.split, line.split(" | ")):
        words = [str(ROOT / word) if word.startswith("configs/") else word for word in words]
        arguments = [sys.executable, "-m", "gee_jax", name, *words, *["--no-cache"] * (name != "data")]
        printed = subprocess.run(arguments, check=True, capture_output=True, input=printed).stdout
    if file:
        Path(file).write_bytes(printed)
    return printed


@pytest.mark.sampled
@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.name)
def test_examples(page, monkeypatch, tmp_path, close_figures, optimised):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code, expected in blocks_of(page):
        if language == "sh":
            # The command with a scheduler needs other machines; tests/studies runs it on a local cluster.
            for line in re.findall(r"^gee-jax (?!.*--scheduler).*", code, re.M):
                assert run_command(line)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed, jax.numpy_rank_promotion("allow"):
            exec(code, namespace)
        compared = slice(1 if gives_other_draws(code) else None)
        assert printed.getvalue().splitlines()[compared] == expected.splitlines()[compared]


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M)
    assert {*gj.__all__, *gj.generators.__all__} - {"generators"} <= set(listed)


def test_demo_prints_both_tables():
    printed = subprocess.run(
        [sys.executable, ROOT / "examples" / "demo.py"], check=True, capture_output=True, text=True
    )
    assert printed.stdout.count("Covariance: sandwich; df: fg") == 2
