"""Fill the report's template."""

import os
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from jaxel.display.tables import printable
from jaxel.errors import InputError
from jaxel.evaluation import Evaluation, segments, wording
from jaxel.report import figures
from jaxel.storage import PathLike, atomic_write


def write_report(evaluation: Evaluation, path: PathLike, command: str | None = None) -> None:
    """Write one page that needs no other file, script or network.

    The answer comes first, then plots, diagnostics, assumptions and `command`, which says how the
    evaluation was made.
    """
    if not isinstance(evaluation, Evaluation):
        raise InputError(
            f"evaluation is a {type(evaluation).__name__}. Give what jaxel.evaluate(...) returns."
        )
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["printable"] = printable
    template = files(__package__).joinpath("template.html").read_text(encoding="utf-8")
    record, sensitivity = evaluation.to_dict(), evaluation.sensitivity
    # Show only the log's file name. Reports get shared, and a full path could reveal the name of
    # the author or of a client.
    record["source"] = os.path.basename(os.path.normpath(record["source"]))
    warnings, notes = wording.remarks(record, evaluation.diagnostics)
    page = environment.from_string(template).render(
        record=record,
        heading=wording.heading(record),
        answers=wording.answers(record),
        warnings=warnings,
        notes=notes,
        assumptions=wording.assumptions(record),
        columns=wording.columns(record),
        pair_tables=evaluation._pair_tables(),
        choice_tables=evaluation._choice_tables,
        segment_notes=segments.segment_notes(record).sentences,
        pictures=figures.answer_pictures(record, evaluation._arrays),
        diagnostics=evaluation.diagnostics,
        sensitivity=sensitivity,
        sensitivity_picture=sensitivity and figures.sensitivity_picture(sensitivity),
        command=command,
    )
    with atomic_write(path) as file:
        file.write(page.encode())
