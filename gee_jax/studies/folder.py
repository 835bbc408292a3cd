"""A run folder on disk. Its format is described in docs/run-folders.md."""

import hashlib
import itertools
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from gee_jax.errors import DataError
from gee_jax.studies.manifest import FORMAT, VERSION, Cell, Manifest, as_manifest
from gee_jax.sweep.outcomes import ARRAYS, CAUSES, Outcomes, Raised
from gee_jax.threads import threaded
from gee_jax.writing import atomically

_CHECKSUM, _RAISED = b"gee-jax sha256", b"gee-jax raised"
_PART = re.compile(r"(\d+)-(\d+)\.parquet")
_LOCK = ".lock"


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
            content = json.loads(file.read_bytes())
            if content["format"] != FORMAT:
                raise ValueError
            manifest = as_manifest(content) if content["version"] <= VERSION else None
        except (ValueError, LookupError, TypeError, AttributeError):
            raise DataError(
                f"{file} is damaged, or is not the manifest of a gee-jax run. Choose another folder."
            ) from None
        if manifest is None:
            raise DataError(f"{self.path} has format version {content['version']}, which needs a newer gee-jax.")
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

    def write_manifest(self, manifest: Manifest) -> None:
        self.write_text("manifest.json", json.dumps(manifest, indent=2) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with atomically(self.path / name) as file:
            file.write(text.encode())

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

    def write(self, scenario: str, cells: list[Cell], block: Outcomes) -> None:
        import pyarrow.parquet as pq

        self._directory(scenario).mkdir(parents=True, exist_ok=True)
        table, labels = as_table(scenario, cells, block), ["scenario", "target", "method", "failure", "estimator"]
        table = table.replace_schema_metadata({_CHECKSUM: _checksum(scenario, block), _RAISED: _raised(block)})
        target = self._directory(scenario) / f"{block.start:010}-{block.stop:010}.parquet"
        with atomically(target) as file:
            options = {"compression": "zstd", "compression_level": -1, "write_statistics": False}  # a third quicker
            pq.write_table(table, file, use_dictionary=labels, write_page_checksum=True, **options)

    def read(self, scenario: str, cells: int, stop: int | None = None) -> Iterator[Outcomes]:
        import pyarrow.parquet as pq

        def read_part(part: tuple[int, int, Path]) -> Outcomes:
            first, last, file = part
            try:
                with pq.ParquetFile(file, read_dictionary=["failure"], page_checksum_verification=True) as parquet:
                    metadata = parquet.metadata.metadata or {}
                    table = parquet.read(list(ARRAYS), use_threads=False).unify_dictionaries()
                raised = tuple(Raised(*each) for each in json.loads(metadata.get(_RAISED, "[]")))
                known = {cause: code for code, cause in enumerate(CAUSES)}
                known |= {each.name: -code for code, each in enumerate(raised, 1)}
                causes = table["failure"].combine_chunks()
                codes = np.array([known[cause] for cause in causes.dictionary.to_pylist()], np.int16)
                arrays = {name: table[name].to_numpy() for name in ARRAYS[:-1]}
                arrays["failure"] = codes[causes.indices.to_numpy()]
                shaped = {name: array.reshape(last - first, cells) for name, array in arrays.items()}
                block = Outcomes(first, **shaped, raised=raised)
                if metadata.get(_CHECKSUM) not in (None, _checksum(scenario, block)):
                    raise ValueError
            except (pa.ArrowException, OSError, LookupError, ValueError, TypeError):
                raise DataError(f"{file} is damaged. Delete it, and run again to redo its replicates.") from None
            return block if stop is None else block.before(stop)

        return threaded(read_part, [part for part in self._parts(scenario) if stop is None or part[0] < stop])


def as_table(scenario: str, cells: list[Cell], block: Outcomes) -> pa.Table:
    """A row per replicate, estimator, target and method."""
    count, causes = len(block.failure), block.causes

    def labels(values: Sequence[str]) -> pa.DictionaryArray:
        levels = list(dict.fromkeys(values))
        return pa.DictionaryArray.from_arrays(np.tile(np.array([*map(levels.index, values)], np.int32), count), levels)

    estimators, targets, methods, *_ = zip(*cells, strict=True)
    replicates = np.arange(block.start, block.stop).repeat(len(cells))
    columns = {"scenario": labels([scenario] * len(cells)), "replicate": replicates}
    columns |= {"target": labels(targets), "method": labels(methods)}
    columns |= {name: array.ravel() for name, array in block.arrays.items()}
    columns["failure"] = pa.DictionaryArray.from_arrays(columns["failure"].astype(np.int16) % len(causes), causes)
    return pa.table(columns | {"estimator": labels(estimators)})


def _checksum(scenario: str, block: Outcomes) -> bytes:
    """Parquet's own cover its pages, but not their headers, nor a file that was moved or renamed."""
    checksum = hashlib.sha256(f"{scenario}:{block.start}".encode())
    for array in block.arrays.values():
        checksum.update(np.asarray(array, "<f8").tobytes())
    if block.raised:
        checksum.update(_raised(block))
    return checksum.hexdigest().encode()


def _raised(block: Outcomes) -> bytes:
    return json.dumps(block.raised).encode()
