"""A study's folder: its settings, its constants, and one file for each shard of replicates."""

import hashlib
import itertools
import json
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import SoftFileLock, Timeout

from jaxel import migrations, storage
from jaxel.errors import InputError, JaxelError, warn
from jaxel.storage import FORMAT_VERSION, PathLike, atomic_write
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.settings import differences

# How long to wait for a folder's lock before breaking it. The lock covers only a check and two
# small writes, so a process that has held it this long is taken to have died.
LOCK_SECONDS = 10
_PRODUCTS = ("summary.csv", "runs.json", "config.yaml")
_RECORDED = ("run", "core_seconds", "warnings", "method_seconds")
# A study whose results cannot be split by interval method is treated as one unnamed method.
_WHOLE = ("",)


class Shard(NamedTuple):
    """A unit of work and of storage: a range of replicates, for the named interval methods."""

    replicates: range
    methods: tuple[str, ...]


class Part(NamedTuple):
    """One stored file: a shard's results, or the study's constants (with an empty `shard`)."""

    arrays: Arrays
    shard: Shard
    run: Row  # which run computed it, with its versions and device
    core_seconds: float
    warnings: Sequence[str]
    method_seconds: Mapping[str, float]


class Store:
    """Reads and writes a study's folder.

    Files are written whole and then renamed, so several processes can share a folder. `method_axis`
    is the axis of the result arrays that runs over interval methods. If there is one, each method's
    results are looked up separately, so methods can be added or dropped between runs.
    """

    def __init__(
        self, folder: PathLike, study: str, settings: Mapping[str, Any], method_axis: int | None
    ) -> None:
        self.folder, self.study, self.settings = Path(folder), study, settings
        self._axis = method_axis
        self.methods = self._methods_in(settings)
        self._first = settings  # `check` and `existing` put the folder's original settings here
        self._replaces_outdated = False
        self._parts: dict[Path, Part] = {}
        # For each shard file, its outdated methods, each with the reason. A method is outdated if
        # the release that stored it computed it differently: see `migrations.shard_meta`.
        self._outdated: dict[Path, dict[str, str]] = {}
        self._damaged: set[Path] = set()

    @classmethod
    def existing(cls, folder: PathLike) -> "Store":
        """The store in `folder`, with the settings that it was last run with."""
        manifest = _read_manifest(Path(folder))
        if manifest is None:
            raise InputError(f"{folder} has no readable study.json. Give a study's `out` folder.")
        store = cls(folder, manifest["study"], manifest["settings"], manifest["method_axis"])
        store._first = manifest["first_settings"]
        return store

    @property
    def started(self) -> bool:
        """Whether anything has been computed. Until then, other settings may take the folder."""
        return any(self.folder.glob("shards/[!.]*.npz")) or (self.folder / "summary.csv").exists()

    def conflicts(self, stored: Mapping[str, Any]) -> list[str]:
        """How `stored` settings differ from this store's, ignoring methods added or dropped."""
        shared = [name for name in self.methods if name in self._methods_in(stored)]
        return list(differences(self._only(stored, shared), self._only(self.settings, shared)))

    def check(self) -> None:
        """Raise if the folder holds the results of another study, or of other settings."""
        manifest = _read_manifest(self.folder)
        if manifest is not None and self.started:
            self._first = manifest["first_settings"]
            if manifest["study"] != self.study:
                raise self._refusal([f"it holds the {manifest['study']} study"])
        if self._scan():
            return
        products = [name for name in _PRODUCTS if (self.folder / name).exists()]
        if manifest is None and products:
            raise self._refusal([f"it has a {products[0]}, and no readable study.json"])
        if manifest and self.started and (found := self.conflicts(manifest["settings"])):
            raise self._refusal(found)

    def claim(self, constants: Part | None = None) -> None:
        """Mark the folder as this study's, and store `constants` unless another process has."""
        with self._locked():
            self.check()
            manifest = {"study": self.study, "settings": self.settings, "method_axis": self._axis}
            self.write_json("study.json", manifest | {"first_settings": self._first})
            if constants is not None and self.constants() is None:
                self.write(constants)

    def outdated(self) -> dict[str, str]:
        """The methods whose stored results an earlier release computed differently, each with why.

        A method stays listed until all those replicates are redone. Its old results stay in use
        meanwhile, unless `replace_outdated` was called.
        """
        self._read_new_files()
        reasons = {name: why for each in self._outdated.values() for name, why in each.items()}
        return {
            name: why
            for name, why in reasons.items()
            if name in self.methods
            and not self._held(name, old=True) <= self._held(name, old=False)
        }

    def replace_outdated(self) -> None:
        """From now on, count outdated numbers as not yet computed. Their files stay."""
        self._replaces_outdated = True

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        self.write_text(name, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1))

    def write_text(self, name: str, text: str) -> None:
        with atomic_write(self.folder / name) as file:
            file.write(text.encode() if text.endswith("\n") else text.encode() + b"\n")

    def write(self, part: Part) -> None:
        replicates, methods = part.shard
        name = f"{replicates[0]:08d}-{replicates[-1]:08d}" if replicates else "constants"
        settings = self._only(self.settings, methods)
        # A file is named by its replicates. Add a suffix where that name could overwrite a shard of
        # other methods, or one with outdated numbers.
        replacing = any(self._outdated.values())
        if replicates and (replacing or methods != self._methods_in(self._first)):
            name += f"-{_hash([methods, 'again'] if replacing else methods)[:12]}"
        meta = {
            "replicates": [replicates.start, replicates.stop],
            "settings": settings,
            "settings_hash": _hash([self.study, settings]),
            **{field: getattr(part, field) for field in _RECORDED},
        }
        storage.write(self.folder / "shards" / f"{name}.npz", "study", meta, part.arrays)

    def constants(self) -> Arrays | None:
        """The arrays from `Study.prepare`, which all replicates share, if they are stored."""
        return next((part.arrays for part in self._scan() if not part.shard.replicates), None)

    def samples(self) -> Iterator[Shard]:
        """Yield stored shards to recheck, which together name each stored method exactly once."""
        unseen = self.methods
        for replicates, held in (part.shard for part in self._scan()):
            if replicates and (methods := tuple(name for name in unseen if name in held)):
                yield Shard(replicates, methods)
                unseen = tuple(name for name in unseen if name not in held)

    def missing(self, wanted: range) -> list[Shard]:
        """The ranges in `wanted` that are not stored, each with the methods that it lacks."""
        shards = [part.shard for part in self._scan()]
        ends = [(shard.replicates.start, shard.replicates.stop) for shard in shards]
        edges = np.unique(np.clip([(0, wanted.stop), *ends], wanted.start, wanted.stop))
        lacking = np.ones((len(edges) - 1, len(self.methods)), dtype=bool)
        for shard, (start, stop) in zip(shards, np.searchsorted(edges, ends).tolist(), strict=True):
            lacking[start:stop] &= [name not in shard.methods for name in self.methods]
        gaps, start = [], 0
        for flags, rows in itertools.groupby(lacking.tolist()):
            stop = start + len(list(rows))
            if methods := tuple(itertools.compress(self.methods, flags)):
                gaps.append(Shard(range(edges[start], edges[stop]), methods))
            start = stop
        return gaps

    def name_gaps(self, gaps: Iterable[Shard]) -> str:
        return ", ".join(
            f"replicates {span(replicates)}"
            + ("" if methods == self.methods else f" of {' and '.join(methods)}")
            for replicates, methods in gaps
        )

    def arrays(self, shard: Shard) -> Arrays:
        """The stored results of `shard`, joined from all the files that hold pieces of it."""
        parts, columns = self._scan(), []
        for method in shard.methods:
            pieces, position = [], shard.replicates.start
            for part in parts:
                # Files from runs with different shard sizes may overlap. They agree where they do,
                # so take from each file only the replicates from `position` on.
                held, methods = part.shard
                if method in methods and (stop := min(held.stop, shard.replicates.stop)) > position:
                    index = [slice(position - held.start, stop - held.start)]
                    if self._axis is not None:
                        column = methods.index(method)
                        index += [slice(None)] * (self._axis - 1) + [slice(column, column + 1)]
                    pieces.append({name: array[*index] for name, array in part.arrays.items()})
                    position = stop
            columns.append(_joined(pieces, 0))
        return _joined(columns, self._axis or 0)

    def results(self, replicates: int | None = None) -> Results:
        """The first `replicates` replicates, or else all. Any that is missing is an error."""
        parts = [
            part
            for part in self._scan()
            if not part.shard.replicates or set(part.shard.methods) & set(self.methods)
        ]
        if replicates is None:
            replicates = max((part.shard.replicates.stop for part in parts), default=0) or 1
        gaps, constants = self.missing(range(replicates)), self.constants()
        if gaps or constants is None:
            raise JaxelError(
                f"{self.folder} is incomplete: it has no sound shard for "
                f"{self.name_gaps(gaps) or 'the constants'}. "
                "Run the study again, and it computes only what is missing."
            )
        parts = [part for part in parts if part.shard.replicates.start < replicates]
        _repeat_warnings(parts)
        for name, why in self._served_outdated().items():
            warn(f"In {self.folder}, {name} {why}. Running the study again computes it afresh.")
        arrays = self.arrays(Shard(range(replicates), self.methods))
        return Results(self.study, replicates, arrays, constants, self.settings, _runs(parts))

    def method_seconds(self) -> dict[str, float]:
        """Each method's mean time for a replicate, over the shards that have recorded it."""
        seconds, replicates = Counter[str](), Counter[str]()
        for part in self._scan():
            seconds.update(part.method_seconds)
            replicates.update(dict.fromkeys(part.method_seconds, len(part.shard.replicates)))
        return {name: seconds[name] / count for name, count in replicates.items() if count}

    def _scan(self) -> list[Part]:
        """The contents of the undamaged shard files, in order of their first replicate.

        Each method shows either its outdated numbers or its recomputed ones, never a mixture.
        """
        self._read_new_files()
        served, parts = self._served_outdated(), []
        for path, part in self._parts.items():
            # Where a file holds the version of a method that is not in use, blank that method's
            # name. Removing the name would shift the other methods along the arrays' method axis.
            old, (replicates, held) = self._outdated[path], part.shard
            names = tuple(name if (name in old) == (name in served) else "" for name in held)
            parts.append(part._replace(shard=Shard(replicates, names)))
        return sorted(parts, key=lambda part: part.shard.replicates.start)

    def _served_outdated(self) -> dict[str, str]:
        if self._replaces_outdated or not any(self._outdated.values()):
            return {}
        return self.outdated()

    def _held(self, method: str, old: bool) -> set[int]:
        """The replicates stored for `method`: the outdated ones if `old`, and else the others."""
        return {
            index
            for path, part in self._parts.items()
            if method in part.shard.methods and (method in self._outdated[path]) == old
            for index in part.shard.replicates
        }

    def _read_new_files(self) -> None:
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
            meta = migrations.shard_meta(meta, self._first)
            settings = meta["settings"]
            if meta.get("settings_hash") != _hash([self.study, settings]):
                raise self._refusal([f"shards/{path.name} is from another study"])
            if found := self.conflicts(settings):
                raise self._refusal(found)
            shard = Shard(range(*meta["replicates"]), self._methods_in(settings))
            self._parts[path] = Part(arrays, shard, **{field: meta[field] for field in _RECORDED})
            self._outdated[path] = meta["outdated"] if shard.replicates else {}

    def _methods_in(self, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return _WHOLE if self._axis is None else tuple(settings.get("methods", ()))

    def _only(self, settings: Mapping[str, Any], methods: Iterable[str]) -> Mapping[str, Any]:
        if self._axis is None:
            return settings
        return {**settings, "methods": {name: settings["methods"][name] for name in methods}}

    @contextmanager
    def _locked(self) -> Iterator[None]:
        # Lock by creating a marker file, because many shared file systems do not support flock.
        marker = self.folder / "shards" / ".claim"
        lock = SoftFileLock(marker)
        try:
            marker.parent.mkdir(parents=True, exist_ok=True)
            while not lock.is_locked:
                try:
                    lock.acquire(timeout=LOCK_SECONDS)
                except Timeout:
                    marker.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Could not write in {self.folder}: {error.strerror or error}. "
                "Set `out` to a writable folder with free space."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def _refusal(self, reasons: Sequence[str]) -> InputError:
        renaming = all(reason.startswith("methods.") for reason in reasons) and self._axis
        return InputError(
            f"{self.folder} holds work computed with other settings: {'; '.join(reasons[:4])}. "
            "Nothing in it was changed. Set `out` to another folder, or "
            + ("give the changed method a new name." if renaming else "delete this one.")
        )


def span(replicates: range) -> str:
    """A range of replicates as messages name it, such as "0-249"."""
    return f"{replicates[0]}-{replicates[-1]}" if len(replicates) > 1 else str(replicates[0])


def read_json(path: Path, *keys: str) -> dict[str, Any] | None:
    """What `Store.write_json` stored, or None if it is absent, damaged or lacks one of `keys`."""
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
    except (FileNotFoundError, ValueError, KeyError, TypeError, RecursionError):
        return None
    except OSError as error:
        raise InputError(
            f"Could not read {path}: {error.strerror or error}. Set `out` to a readable folder."
        ) from error
    storage.check_version(version, path)
    return content if all(key in content for key in keys) else None


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    # A damaged study.json counts as absent. That cannot mix results of different settings, because
    # each shard also records its own.
    manifest = read_json(folder / "study.json", "study", "settings")
    return manifest and migrations.study_manifest(manifest)


def _hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _joined(pieces: Sequence[Arrays], axis: int) -> Arrays:
    return {name: np.concatenate([piece[name] for piece in pieces], axis) for name in pieces[0]}


def _is_damaged(path: Path) -> bool:
    """Tell a broken file, which may be replaced, from an intact one or one barred to this user."""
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
        run["replicates"] += len(part.shard.replicates)
        run["core_seconds"] = round(run["core_seconds"] + part.core_seconds, 3)
    return sorted(runs.values(), key=lambda run: run["started"])
