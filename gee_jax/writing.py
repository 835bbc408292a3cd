"""Writes files whole or not at all, with errors that say where."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def naming(place: str | os.PathLike[str]) -> Iterator[None]:
    """The system's error for a failed write, as on a full disk, names no file."""
    try:
        yield
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(place)) from None


@contextmanager
def atomically(path: Path) -> Iterator[BinaryIO]:
    """Through a hidden file beside it, so that a failure leaves any old one whole."""
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with naming(path):
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                draft.chmod(target.stat().st_mode)  # it may have been kept private
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
