"""A sweep's runs, gathered into one table, one figure and LaTeX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxel import migrations
from jaxel.display.tables import Table
from jaxel.errors import InputError, warn
from jaxel.storage import PathLike, atomic_write
from jaxel.studies import latex
from jaxel.studies.protocols import Row
from jaxel.studies.settings import name_priors
from jaxel.studies.store import Store, read_json
from jaxel.studies.summary_csv import as_csv, as_number, keys_of, read_csv, varying
from jaxel.studies.swept import (
    Swept,
    same_value,
    saved_config,
    sweep_runs,
    swept_caption,
    value_text,
)

# These columns of a summary hold numbers, but label a row's setting and are not results.
_NUMERIC_LABELS = ("n", "level", "margin", "policies")
_SERIES = ("method", "objective", "margin", "policy")
_HEADLINES = (("coverage", "mean_width"), ("mean",), ("error_cdf_mean",), ("true_value",))


@dataclass(frozen=True, repr=False)
class Sweep:
    """The summaries of a sweep's runs.

    `rows` are those of sweep.csv, `keys` are the swept keys, and `missing` has a sentence for each
    run that is not finished. `where` picks rows by their columns, as in `{"level": 0.95}`.
    """

    rows: Sequence[Row]
    keys: Sequence[str]
    missing: Sequence[str]
    _priors: str = ""

    def to_frame(self) -> Any:
        """A pandas data frame, with the columns of sweep.csv."""
        columns = keys_of(self.rows)
        return Table(columns, ([row.get(key) for key in columns] for row in self.rows)).to_frame()

    def plot(self, value: str | None = None, where: Mapping[str, Any] | None = None) -> Any:
        """A Matplotlib figure of the column `value` against the sample size.

        If the size does not vary, another setting takes the x axis. The remaining settings that
        vary get curves or panels.
        """
        import matplotlib.pyplot as plt

        return self._draw(plt.figure, value, where)

    def to_latex(
        self, values: Sequence[str] | None = None, where: Mapping[str, Any] | None = None
    ) -> str:
        """A booktabs table of the columns `values`, with standard errors in brackets."""
        rows, labels, values = self._chosen(values, where)
        return latex.booktabs(rows, varying(rows, labels) or labels, values, self._notes(rows))

    def __repr__(self) -> str:
        keys = ", ".join(self.keys) or "no key"
        return f"Sweep({len(self.rows):,} rows over {keys}; {len(self.missing)} runs unfinished)"

    def _draw(self, new_figure: Any, value: str | None = None, where: Any = None) -> Any:
        from jaxel.studies.figures.facets import draw_facets

        rows, labels, (value, *_) = self._chosen(value, where)
        changing = varying(rows, labels)
        series = next((key for key in _SERIES if key in changing and key not in self.keys), None)
        others = [key for key in changing if key != series]
        x = "n" if "n" in others else [*others, *labels, "n"][0]
        facets = [key for key in others if key != x]
        return draw_facets(rows, value, x, series, facets, self._notes(rows), new_figure)

    def _chosen(self, values: Any, where: Any) -> tuple[list[Row], list[str], list[str]]:
        """The rows that `where` picks, their label columns, and the result columns to show."""
        if not self.rows:
            raise InputError("No run of the sweep has finished, so there is nothing to show yet.")
        columns, labels = keys_of(self.rows), self._labels()
        numbers = [key for key in columns if key not in labels and not self._is_text(key)]
        plain = [key for key in numbers if key != "replicates" and not key.endswith("_se")]
        usual = next((each for each in _HEADLINES if set(each) <= set(numbers)), plain[:4])
        values = [values] if isinstance(values, str) else list(values or usual)
        if not values or not set(values) <= set(numbers):
            raise InputError(f"Cannot show {values}. The sweep's columns of results are {numbers}.")
        rows = list(self.rows)
        for key, wanted in (where or {}).items():
            if key not in columns:
                raise InputError(f"where names {key!r}, but the sweep's columns are {columns}.")
            held = list(dict.fromkeys(row.get(key) for row in rows))
            rows = [row for row in rows if same_value(f"={row.get(key)}", f"={wanted}")]
            if not rows:
                raise InputError(f"No row has {key} = {wanted!r}. Give one of {held}.")
        return rows, labels, values

    def _labels(self) -> list[str]:
        """The columns that tell the rows apart."""
        columns = [key for key in keys_of(self.rows) if key != "estimator"]
        labels = [k for k in columns if k in (*self.keys, *_NUMERIC_LABELS) or self._is_text(k)]
        # A user's own study may label its rows with numeric columns that are unknown here. So add
        # columns from the left until the labels tell all the rows apart.
        for key in [key for key in columns if key not in labels]:
            if len({tuple(map(row.get, labels)) for row in self.rows}) == len(self.rows):
                break
            labels.append(key)
        return labels

    def _is_text(self, key: str) -> bool:
        return any(isinstance(row.get(key), str) for row in self.rows)

    def _notes(self, rows: Sequence[Row]) -> list[str]:
        """Notes for a caption: the settings that all `rows` share, the priors, and some counts."""
        labels = self._labels()
        fixed = [key for key in labels if key in rows[0] and key not in varying(rows, labels)]
        counts = sorted({row["replicates"] for row in rows if "replicates" in row})
        notes = [
            swept_caption({key: rows[0][key] for key in fixed}),
            self._priors,
            f"Replicates: {' or '.join(map(str, counts))}" if counts else "",
            f"Unfinished runs: {len(self.missing)}" if self.missing else "",
        ]
        return [note for note in notes if note]


def load_sweep(folder: PathLike) -> Sweep:
    """Every run's summary, from the sweep's `out` folder. It computes and writes nothing.

    A sweep that is still running gives what it has, with a warning that says what is missing.
    """
    root = Path(folder).expanduser()
    if not (runs := sweep_runs(root)):
        raise InputError(f"{folder} holds no study. Give the `out` folder of a sweep.")
    stores = {path: Store.existing(path) for path in runs}
    if len(studies := sorted({store.study for store in stores.values()})) > 1:
        raise InputError(f"{folder} holds the studies {studies}. Give each a folder of its own.")
    values = migrations.without_twin_runs(_swept_values(runs))
    keys = keys_of(list(values.values()))
    renamed = _outdated_names({path: stores[path] for path in values})
    pairs = [
        (swept, row | renamed.get((path, row.get("method")), {}))
        for path, swept in values.items()
        if (path / "summary.csv").exists()
        for row in read_csv(path / "summary.csv")
    ]
    # A swept key can have the name of a summary's column, as `policy` does. If their values differ,
    # the summary's column is renamed to `summary.KEY`.
    clashing = {
        key for swept, row in pairs for key in keys if row.get(key, swept[key]) != swept[key]
    }
    rows = [
        swept | {f"summary.{key}" if key in clashing else key: cell for key, cell in row.items()}
        for swept, row in pairs
    ]
    missing = [f"{path} {lack}" for path in values if (lack := _lack(stores[path]))]
    if missing:
        warn(
            f"{len(missing)} of the {len(values)} runs are unfinished: {'; '.join(missing)}. "
            f"If none is running, `jaxel study resume {folder}` finishes them."
        )
    return Sweep(rows, keys, missing, name_priors(*(store.settings for store in stores.values())))


def collect(root: Path) -> list[Path]:
    """Write the sweep's table, LaTeX and figure into its folder, and return their paths."""
    from matplotlib.figure import Figure

    from jaxel.display.plots.style import save_figure

    sweep = load_sweep(root)
    written = [root / f"sweep.{suffix}" for suffix in ("csv", "tex", "png", "pdf")]
    table, tex, *pictures = written
    with atomic_write(table) as file:
        file.write(as_csv(sweep.rows, sweep.keys).encode())
    # Remove the old LaTeX and figures first, so that none is left stale if making it fails.
    for path in (tex, *pictures):
        path.unlink(missing_ok=True)
    try:
        text = sweep.to_latex()
        with atomic_write(tex) as file:
            file.write(text.encode())
        figure = sweep._draw(Figure)
    except InputError as error:
        warn(str(error))
    else:
        for path in pictures:
            save_figure(figure, path)
    return [path for path in written if path.exists()]


def _swept_values(runs: Mapping[Path, Swept]) -> dict[Path, Row]:
    """Each run's swept values by key, with the runs sorted by those values.

    Equal values that were typed differently, such as 3 and 3.0, get one spelling. Text that spells
    a number becomes that number.
    """
    values: dict[Path, Row] = {path: {} for path in runs}
    for key in keys_of(list(runs.values())):
        lines = list(dict.fromkeys(swept[key] for swept in runs.values() if key in swept))
        spelt = {line: next(each for each in lines if same_value(each, line)) for line in lines}
        for path, swept in runs.items():
            values[path][key] = as_number(value_text(spelt.get(swept.get(key, ""), "=default")))

    def order(path: Path) -> list[tuple[bool, Any]]:
        return [(isinstance(value, str), value) for value in values[path].values()]

    return {path: values[path] for path in sorted(values, key=order)}


def _outdated_names(stores: Mapping[Path, Store]) -> dict[tuple[Path, Any], Row]:
    """Map (run's folder, method) to "NAME (outdated)" if an earlier release computed it otherwise.

    That keeps a table or a figure from mixing outdated and present numbers under one name. A method
    that is outdated in every run cannot be mixed up, so it keeps its name.
    """
    outdated, names = {path: store.outdated() for path, store in stores.items()}, {}
    for path, reasons in outdated.items():
        for name, why in reasons.items():
            if not all(name in others for others in outdated.values()):
                warn(f"In {path}, {name} {why}. It is shown apart until that run is resumed.")
                names[path, name] = {"method": f"{name} (outdated)"}
    return names


def _lack(store: Store) -> str | None:
    """A phrase that says what an unfinished run lacks, or None if its summary is up to date."""
    summarised = read_json(store.folder / "runs.json") or {}
    config = saved_config(store.folder) or summarised
    asked: Row = {"replicates": config.get("replicates"), "methods": list(store.methods)}
    has_summary = (store.folder / "summary.csv").exists()
    gaps = store.name_gaps(store.missing(range(asked["replicates"] or 0)))
    covered = migrations.summary_scope(summarised, {} if gaps else asked)
    if has_summary and asked.items() <= covered.items():
        return None
    return f"lacks {gaps or 'its last summary'}" + ", and shows its earlier summary" * has_summary
