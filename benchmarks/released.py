"""An earlier release, as a side of a comparison."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIRST, SECOND = "2cabf28", "62533bf"


@functools.cache
def released(commit: str = FIRST) -> Path:
    """A folder with that commit's code and today's benchmarks and data. Python run from there imports that code."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for name in ("benchmarks", "gee_jax/datasets"):
        shutil.copytree(ROOT / name, folder / name, dirs_exist_ok=True)
    return folder
