"""A run folder on disk. Its format is described in docs/run-folders.md."""

import hashlib
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypedDict

import numpy as np

from gee_jax import __version__
from gee_jax.errors import DataError
from gee_jax.simulation.outcomes import CAUSES, Outcomes

if TYPE_CHECKING:
    import pyarrow as pa

FORMAT, VERSION = "gee-jax run", 1
_PART = re.compile(r"(\d+)-(\d+)\.parquet")
_LOCK = ".lock"


class Manifest(TypedDict):
    format: str
    version: int
    study: Mapping[str, object]
    config: str | None
    libraries: dict[str, str]


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    def manifest(self) -> Manifest | None:
        """None for a folder that is absent or empty."""
        file = self.path / "manifest.json"
        if self.path.exists() and not self.path.is_dir():
            raise DataError(f"{self.path} is a file. Name a folder for the run.")
        if not file.exists():
            if self.path.exists() and any(not entry.name.startswith(".") for entry in self.path.iterdir()):
                raise DataError(f"{self.path} holds other files and is not a run folder. Choose a new or empty one.")
            return None
        try:
            manifest = json.loads(file.read_bytes())
            valid = manifest["format"] == FORMAT and isinstance(manifest["version"], int) and "study" in manifest
        except (ValueError, KeyError, TypeError):
            valid = False
        if not valid:
            raise DataError(f"{file} is not the manifest of a gee-jax run. Choose another folder.")
        if manifest["version"] > VERSION:
            raise DataError(f"{self.path} has format version {manifest['version']}, which needs a newer gee-jax.")
        return manifest

    @contextmanager
    def writing(self) -> Iterator[None]:
        """The system releases the lock when a process dies, so a killed run never blocks its resumption."""
        from filelock import FileLock, Timeout

        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise DataError(f"Another run is writing to {self.path}. Wait for it, or choose another folder.") from None
        try:
            yield
        finally:
            lock.release()

    def write_manifest(self, study: Mapping[str, object], config: str | None) -> None:
        libraries = {"gee-jax": __version__} | {
            name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
        }
        manifest = Manifest(format=FORMAT, version=VERSION, study=study, config=config, libraries=libraries)
        self.write_text("manifest.json", json.dumps(manifest, indent=2) + "\n")

    def write_text(self, name: str, text: str) -> None:
        _atomically(self.path / name, lambda file: file.write(text.encode()))

    def _directory(self, scenario: str) -> Path:
        readable = re.sub(r"[^A-Za-z0-9_.]+", "_", scenario).strip("._")[:60]
        return self.path / "replicates" / f"{readable}-{hashlib.sha256(scenario.encode()).hexdigest()[:8]}"

    def _parts(self, scenario: str) -> list[tuple[int, int, Path]]:
        matches = ((_PART.fullmatch(file.name), file) for file in self._directory(scenario).glob("*.parquet"))
        parts = sorted((int(match[1]), int(match[2]), file) for match, file in matches if match)
        for (_, stop, first), (start, _, second) in itertools.pairwise(parts):
            if start < stop:
                raise DataError(f"{first} and {second.name} hold the same replicates. Delete one, and run again.")
        return parts

    def spans(self, scenario: str) -> list[tuple[int, int]]:
        return [part[:2] for part in self._parts(scenario)]

    def write(self, scenario: str, cells: list[tuple[str, str]], block: Outcomes) -> None:
        import pyarrow.parquet as pq

        self._directory(scenario).mkdir(parents=True, exist_ok=True)
        table, labels = as_table(scenario, cells, block), ["scenario", "target", "method", "failure"]
        target = self._directory(scenario) / f"{block.start:010}-{block.stop:010}.parquet"
        _atomically(target, lambda file: pq.write_table(table, file, use_dictionary=labels, compression="zstd"))

    def read(self, scenario: str, cells: int, stop: int | None = None) -> Iterator[Outcomes]:
        import pyarrow as pa
        import pyarrow.parquet as pq

        for first, last, file in self._parts(scenario):
            if stop is not None and first >= stop:
                return
            try:
                with pq.ParquetFile(file, read_dictionary=["failure"]) as parquet:
                    table = parquet.read(list(Outcomes._fields[1:]), use_threads=False).unify_dictionaries()
                causes = table["failure"].combine_chunks()
                codes = np.array([CAUSES.index(cause) for cause in causes.dictionary.to_pylist()], np.int8)
                arrays = [*(column.to_numpy() for column in table.columns[:-1]), codes[causes.indices.to_numpy()]]
                block = Outcomes(first, *(array.reshape(last - first, cells) for array in arrays))
            except (pa.ArrowException, OSError, KeyError, ValueError):
                raise DataError(f"{file} is damaged. Delete it, and run again to redo its replicates.") from None
            yield block if stop is None else block.before(stop)


def as_table(scenario: str, cells: list[tuple[str, str]], block: Outcomes) -> "pa.Table":
    """A row per replicate, target and method."""
    import pyarrow as pa

    count = len(block.failure)

    def labels(values: Sequence[str]) -> pa.DictionaryArray:
        levels = list(dict.fromkeys(values))
        return pa.DictionaryArray.from_arrays(np.tile(np.array([*map(levels.index, values)], np.int32), count), levels)

    targets, methods = zip(*cells, strict=True)
    columns = {
        "scenario": labels([scenario] * len(cells)),
        "replicate": np.arange(block.start, block.stop).repeat(len(cells)),
    }
    columns |= {"target": labels(targets), "method": labels(methods)}
    columns |= {name: getattr(block, name).ravel() for name in Outcomes._fields[1:]}
    return pa.table(columns | {"failure": pa.DictionaryArray.from_arrays(block.failure.ravel(), CAUSES)})


def _atomically(target: Path, write: Callable[[BinaryIO], object]) -> None:
    temporary = target.with_name(f".{target.name}.tmp")
    with temporary.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(target)
