"""A study's folder: its settings, its constants, and one file for each shard of replicates."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock

from jaxel import storage
from jaxel.errors import InputError, JaxelError, warn
from jaxel.storage import FORMAT_VERSION, PathLike, atomic_write
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.settings import differences

_PRODUCTS = ("summary.csv", "config.yaml", "runs.json")


class Part(NamedTuple):
    """One stored file: the constants, or a shard."""

    arrays: Arrays
    replicates: range  # empty for the constants
    run: Row  # which run computed it, with its versions and device
    core_seconds: float
    warnings: Sequence[str]


class Store:
    """Files are written whole and then renamed, so several processes can share a folder."""

    def __init__(self, folder: PathLike, study: str, settings: Mapping[str, Any]) -> None:
        self.folder, self.study, self.settings = Path(folder), study, settings
        self._hash = hashlib.sha256(json.dumps([study, settings]).encode()).hexdigest()
        self._parts: dict[Path, Part] = {}
        self._damaged: set[Path] = set()

    @classmethod
    def existing(cls, folder: PathLike) -> "Store":
        """The store in `folder`, whatever its settings."""
        manifest = _read_manifest(Path(folder))
        if manifest is None:
            raise InputError(f"{folder} has no readable study.json. Give a study's `out` folder.")
        return cls(folder, manifest["study"], manifest["settings"])

    def check(self) -> bool:
        """Raise if the folder holds other work. Return whether it is marked as this study's."""
        manifest = _read_manifest(self.folder)
        if manifest is not None:
            found = [f"it holds the {manifest['study']} study"]
            if manifest["study"] == self.study:
                found = list(differences(manifest["settings"], self.settings))
            if found:
                raise self._refusal("; ".join(found[:4]))
        self._scan()
        unexplained = [name for name in _PRODUCTS if (self.folder / name).exists()]
        if manifest is None and unexplained and not self._parts:
            raise self._refusal(f"it has a {unexplained[0]}, and no readable study.json")
        return manifest is not None

    def claim(self) -> None:
        """Mark the folder as this study's, or raise before anything in it changes."""
        if self.check():
            return
        with self.locked():
            if not self.check():
                self.write_json("study.json", {"study": self.study, "settings": self.settings})

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other processes. A killed process lets go."""
        lock = FileLock(self.folder / "shards" / ".lock")
        try:
            (self.folder / "shards").mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except OSError as error:
            raise InputError(
                f"Could not write in {self.folder}: {error.strerror or error}. "
                "Set `out` to a writable folder with free space."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        self.write_text(name, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1))

    def write_text(self, name: str, text: str) -> None:
        with atomic_write(self.folder / name) as file:
            file.write(text.encode() if text.endswith("\n") else text.encode() + b"\n")

    def write(self, part: Part) -> None:
        start, stop = part.replicates.start, part.replicates.stop
        name = f"{start:08d}-{stop - 1:08d}" if part.replicates else "constants"
        meta = part._asdict() | {"replicates": [start, stop], "settings_hash": self._hash}
        del meta["arrays"]
        storage.write(self.folder / "shards" / f"{name}.npz", "study", meta, part.arrays)

    def constants(self) -> Arrays | None:
        """What the study prepared, if that is stored."""
        return next((part.arrays for part in self._scan() if not part.replicates), None)

    def missing(self, wanted: range) -> list[range]:
        """The stretches of `wanted` that no sound shard holds."""
        gaps, position = [], wanted.start
        for held in (part.replicates for part in self._scan()):
            gaps.append(range(position, min(held.start, wanted.stop)))
            position = max(position, held.stop)
        return [gap for gap in [*gaps, range(position, wanted.stop)] if gap]

    def results(self, replicates: int | None = None) -> Results:
        """The first `replicates` replicates, or else all. Any that is missing is an error."""
        parts = self._scan()
        if replicates is None:
            replicates = max((part.replicates.stop for part in parts), default=0) or 1
        absent = [f"replicates {span(gap)}" for gap in self.missing(range(replicates))]
        constants = self.constants()
        if absent or constants is None:
            raise JaxelError(
                f"{self.folder} is incomplete: it has no sound shard for "
                f"{', '.join(absent or ['the constants'])}. "
                "Run the study again, and it computes only what is missing."
            )
        parts = [part for part in parts if part.replicates.start < replicates]
        pieces, position = [], 0
        for part in parts:
            # Runs with different shard sizes may overlap, with equal numbers.
            start, stop = part.replicates.start, min(part.replicates.stop, replicates)
            if stop > position:
                taken = slice(position - start, stop - start)
                pieces.append({name: array[taken] for name, array in part.arrays.items()})
                position = stop
        _repeat_warnings(parts)
        arrays = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        return Results(self.study, replicates, arrays, constants, self.settings, _runs(parts))

    def _scan(self) -> list[Part]:
        """The sound parts, in order of their first replicate."""
        for path in sorted(self.folder.glob("shards/[!.]*.npz")):
            if path in self._parts:
                continue
            try:
                _, meta, arrays = storage.read(path)
            except InputError:
                if not _is_damaged(path):
                    raise
                if path not in self._damaged:
                    self._damaged.add(path)
                    warn(f"{path} is cut off or damaged, so it counts as not yet computed.")
                continue
            if meta.get("settings_hash") != self._hash:
                raise self._refusal(f"shards/{path.name} was computed with other settings")
            self._parts[path] = Part(
                arrays,
                range(*meta["replicates"]),
                meta["run"],
                meta["core_seconds"],
                meta["warnings"],
            )
        return sorted(self._parts.values(), key=lambda part: part.replicates.start)

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.folder} holds work from other settings: {reason}. Nothing in it was changed. "
            "Set `out` to another folder, or delete this one."
        )


def span(replicates: range) -> str:
    """A stretch of replicates, as it is named in messages and in shards' file names."""
    return f"{replicates[0]}-{replicates[-1]}" if len(replicates) > 1 else str(replicates[0])


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / "study.json"
    try:
        manifest = json.loads(path.read_bytes())
        storage.check_version(manifest["format_version"], path)
        return {key: manifest[key] for key in ("study", "settings")}
    except InputError:
        raise
    except (FileNotFoundError, ValueError, KeyError, TypeError, RecursionError):
        return None  # the shards carry the settings' hash too, so nothing is mixed
    except OSError as error:
        raise InputError(
            f"Could not read {path}: {error.strerror or error}. Set `out` to a readable folder."
        ) from error


def _is_damaged(path: Path) -> bool:
    """Tell a broken file, which may be replaced, from one that is unreadable or of a newer kind."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is not None
    except PermissionError:
        return False
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError):
        return True


def _repeat_warnings(parts: Iterable[Part]) -> None:
    messages = list(dict.fromkeys(message for part in parts for message in part.warnings))
    for message in messages[:10]:
        warn(message)
    if len(messages) > 10:
        warn(f"The study gave {len(messages) - 10} more warnings, which are stored in its shards.")


def _runs(parts: Iterable[Part]) -> list[Row]:
    runs: dict[str, Row] = {}
    for part in parts:
        run = runs.setdefault(
            json.dumps(part.run), {**part.run, "replicates": 0, "core_seconds": 0}
        )
        run["replicates"] += len(part.replicates)
        run["core_seconds"] = round(run["core_seconds"] + part.core_seconds, 3)
    return sorted(runs.values(), key=lambda run: run["started"])
