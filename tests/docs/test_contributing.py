"""Follows the recipes of CONTRIBUTING.md in a copy of the package, and uses what they add."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gee_jax as gj
from tests.docs.pages import ROOT, blocks_of


def follow(language, block, folder):
    """The first line names the file. Python goes at its end, and a diff's lines go after their context."""
    name, _, code = block.removeprefix("# ").partition("\n")
    file = folder / name
    text = file.read_text(encoding="utf-8") if file.exists() else ""
    if language == "python":
        text += "\n\n" * bool(text) + code
    for hunk in code.split("@@\n") if language == "diff" else ():
        lines = hunk.splitlines(keepends=True)
        context = "".join(line[1:] for line in lines if line[0] == " ")
        assert text.count(context) == 1, f"{name} must hold {context!r} once"
        text = text.replace(context, "".join(line[1:] for line in lines))
    file.write_text(text, encoding="utf-8")


@pytest.mark.slow
def test_the_recipes_work(tmp_path):
    shutil.copytree(Path(gj.__file__).parent, tmp_path / "gee_jax")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    shutil.copy(Path(__file__).with_name("after_the_recipes.py"), tmp_path)
    for language, block, _ in blocks_of(ROOT / "CONTRIBUTING.md"):
        follow(language, block, tmp_path)
    for command in (["ruff", "check", "gee_jax"], ["pytest", "-q", "after_the_recipes.py"]):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-m", *command], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
