"""Give each run of a command its folder, reusing the one that an earlier command made for it."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from hydra.errors import HydraException

from jaxel.cli.study.run import Run
from jaxel.errors import InputError, warn
from jaxel.studies.store import Store
from jaxel.studies.swept import Swept, completed, find_runs, free_folder, recorded, same_value

Cell = tuple[Run, Swept]  # a run, and all the overrides that made it


def place(
    cells: Sequence[Cell], swept_keys: Collection[str], compose: Callable[[Swept], Run]
) -> list[Run]:
    """Point each run in `cells`, which share one `out`, at its own folder.

    Returns the runs that earlier commands left in that sweep and this command does not name. Each
    is rebuilt by `compose` from this command's overrides and its own swept values, and checked
    against its folder, so that the sweep's runs differ only in the swept keys.
    """
    root, typed = cells[0][0].root, cells[0][1]
    found = find_runs(root)
    keys = {*swept_keys, *(key for swept in found.values() for key in swept)}
    if not swept_keys and set(found) <= {root}:
        return []
    wanted = {run: {key: lines[key] for key in lines if key in keys} for run, lines in cells}
    folders = _match(wanted, found)
    if not swept_keys and folders.get(cells[0][0], root) == root and not wanted[cells[0][0]]:
        return []  # this run is in no sweep, though its `out` also holds a sweep's folders

    # A key that is swept for the first time had one value in all earlier runs. If a run of this
    # command matches an earlier folder, it reveals that value. `constant` collects such values, to
    # label the other earlier folders too.
    constant: Swept = {}
    for run, values in wanted.items():
        if run in folders:
            constant |= {key: values[key] for key in values if key not in found[folders[run]]}
        else:
            folders[run] = free_folder(root, values, [*found, *folders.values()])
        run.move_to(folders[run])
        earlier = found.get(folders[run], {})
        run.swept = values | {key: line for key, line in earlier.items() if key not in values}
        run.store.check()

    others = []
    fixed = {key: line for key, line in typed.items() if key not in keys}
    for folder in (folder for folder in found if folder not in folders.values()):
        swept = completed(folder, found[folder], {key: typed[key] for key in typed if key in keys})
        swept |= {key: line for key, line in constant.items() if key not in swept}
        try:
            other = compose(
                {key: line for key, line in (typed | swept).items() if key in fixed | swept}
            )
            other.move_to(folder)
            other.store.check()
        except (InputError, HydraException) as error:
            if recorded(folder) is not None and Store.existing(folder).started:
                raise InputError(
                    f"The runs of the sweep in {root} would differ in more than its swept keys. "
                    f"Sweep the key that differs too, with its earlier value. {error}"
                ) from None
            if folder != root:
                warn(f"{folder} does not fit this sweep, and is left as it is.")
        else:
            other.swept = swept
            others.append(other)
    return others


def _match(wanted: dict[Run, Swept], found: dict[Path, Swept]) -> dict[Run, Path]:
    """Pair each run with an existing folder whose swept values agree with its own, if any.

    Folders that were swept over the same keys are paired first. A folder with other swept keys is
    paired only if its stored settings also fit the run.
    """
    folders: dict[Run, Path] = {}
    for same_keys in (True, False):
        for run, values in wanted.items():
            for folder, swept in found.items():
                if run in folders or folder in folders.values():
                    continue
                if any(not same_value(values[key], swept[key]) for key in values if key in swept):
                    continue
                named_alike = bool(swept) and set(values) == set(swept)
                if named_alike or (not same_keys and fits(run, folder)):
                    folders[run] = folder
    return folders


def fits(run: Run, folder: Path) -> bool:
    """Whether the settings stored in `folder` are the run's, ignoring methods added or dropped."""
    stored = Store.existing(folder)
    return stored.study == run.store.study and not run.store.conflicts(stored.settings)
