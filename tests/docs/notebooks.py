"""Runs the notebooks. `python -m tests.docs.notebooks` stores their outputs."""

import base64
import io
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from tests.docs.pages import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
_PROGRESS = re.compile(r".*(━|Ctrl-C stops).*|\x1b\[\?25[lh]")  # the last hides or shows the cursor


def executed(path):
    """Without what depends on the machine: timings, progress and the version of Python."""
    notebook = nbformat.read(path, as_version=4)
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": search_path, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    NotebookClient(notebook, timeout=900, record_timing=False).execute(env=environment)
    notebook.metadata.language_info = {"name": "python"}
    for cell in code_cells(notebook):
        cell.outputs = [each for each in cell.outputs if not _is_progress(each)]
    return notebook


def _is_progress(output):
    return output.get("name") == "stderr" and not _PROGRESS.sub("", output.text).strip()


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def with_small_pictures(notebook):
    """A plot needs no more than 256 colours, which takes a third of the space."""
    for data in (each.get("data", {}) for cell in code_cells(notebook) for each in cell.outputs):
        if "image/png" in data:
            picture, file = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
            picture.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(file, "png", optimize=True)
            data["image/png"] = base64.b64encode(file.getvalue()).decode()
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(with_small_pictures(executed(path)), path)
