"""Tell a source's format from its content, and start that format's reader."""

import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, cast

from jaxel.errors import InputError
from jaxel.readers import dsjson, vw_slates, vw_text
from jaxel.readers.chunks import Account, Chunk, Wanted
from jaxel.readers.columnar import read_folder, read_frame, read_parquet
from jaxel.readers.delimited import read_delimited
from jaxel.readers.headers import HEADER_ROWS, likeness
from jaxel.readers.json_lines import read_json_lines
from jaxel.readers.source import MAX_LINE, Block, Source, open_source
from jaxel.readers.workbook import read_workbook

VW_FORMATS = ("dsjson", "cb", "cb_adf", "slates")
FORMATS = ("csv", "tsv", "jsonl", "parquet", "xlsx", *VW_FORMATS)

_TELLING_LINES = 5000
_BINARY = {b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    b"ARROW1": "an Arrow (Feather) file. Save it as Parquet, or read it into a data frame",
    b"\x93NUMPY": "a NumPy array. Save it as text, with np.savetxt",
    b"\x1f\x8b": "compressed twice. Decompress it once",
}
_DSJSON = re.compile(
    r'"(_label_(?i:cost|probability)|_label_ca|_outcomes|_slots|_skipLearn|EnqueuedTimeUtc)"\s*:'
    r'|"_label"\s*:\s*(\{[^{}]{0,200}"(?i:cost)"|"\d+:[^":]+:)'
)
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')


@dataclass
class Opened:
    """A source whose format is known. Call `chunks`, only once, to read the wanted columns."""

    format: str
    account: Account
    chunks: Callable[[Wanted], Iterator[Chunk]]
    # The unparsed lines, if the format is CSV. A policy file may have no header, so
    # `policy_rows.read_text` parses these lines in place of `chunks`.
    blocks: Iterator[Block] | None = None


@contextmanager
def open_table(
    given: Any,
    format: str | None = None,
    *,
    sheet: str | None = None,
    show_progress: bool = False,
) -> Iterator[Opened]:
    """Open a file, a Parquet folder, a stream or a frame."""
    with ExitStack() as stack:
        is_path = isinstance(given, str | os.PathLike)
        if is_path and given != "-" and os.path.isdir(os.path.expanduser(given)):
            account = Account(os.fsdecode(given))
            opened = Opened("parquet", account, partial(read_folder, account, show_progress))
        elif is_path or callable(getattr(type(given), "read", None)):
            source = stack.enter_context(open_source(given, show_progress))
            opened = _opened(source, account := Account(source.name), format, sheet)
        else:
            account = Account("the data frame")
            opened = Opened("frame", account, lambda wanted: read_frame(given, wanted, account))
        if sheet is not None and opened.format != "xlsx":
            raise InputError(f"{account.name} is not a workbook. Leave out --sheet.")

        def chunks(wanted: Wanted) -> Iterator[Chunk]:
            reader = stack.enter_context(closing(cast(Generator[Chunk], opened.chunks(wanted))))
            return (chunk for chunk in reader if len(chunk.places))

        yield replace(opened, chunks=chunks)


def _opened(source: Source, account: Account, format: str | None, sheet: str | None) -> Opened:
    for magic, advice in _UNREAD.items():
        if source.head.startswith(magic):
            raise InputError(f"{source.name} is {advice}.")
    format = format or _BINARY.get(source.head[:4])
    if format == "parquet":
        return Opened(format, account, lambda wanted: read_parquet(source, wanted, account))
    if format == "xlsx":
        return Opened(format, account, lambda wanted: read_workbook(source, wanted, account, sheet))

    rest = source.blocks()
    first = next(rest)
    # The format and the header are detected from the first block alone, so where lines are long,
    # extend that block until it holds enough of them.
    while not first.last and first.text.count("\n") < HEADER_ROWS and len(first.text) < MAX_LINE:
        block = next(rest)
        first = block._replace(start=1, text=first.text + block.text)
    lines = first.lines(_TELLING_LINES)
    if not likeness(lines[:HEADER_ROWS], None):
        found = f"begins with {HEADER_ROWS} empty lines"
        if len(lines) < HEADER_ROWS:
            found = "is empty: it has no rows"
        raise InputError(f"{source.name} {found}. Check the export that made it.")
    format = format or _text_format(lines, source.name)
    blocks = chain([first], rest)
    readers: dict[str, Callable[[Wanted], Iterator[Chunk]]] = {
        "csv": lambda wanted: read_delimited(blocks, wanted, account),
        "tsv": lambda wanted: read_delimited(blocks, wanted, account, "\t"),
        "jsonl": lambda wanted: read_json_lines(blocks, wanted, account),
        "dsjson": lambda wanted: dsjson.read_dsjson(blocks, wanted or (), account),
        "cb": lambda wanted: vw_text.read_cb(blocks, account),
        "cb_adf": lambda wanted: vw_text.read_cb_adf(blocks, account),
        "slates": lambda wanted: vw_slates.read_slates(blocks, account),
    }
    return Opened(format, account, readers[format], blocks if format == "csv" else None)


def _text_format(lines: list[str], name: str) -> str:
    filled = [line for line in lines if line.strip()]
    top = filled[:HEADER_ROWS]
    if top[0].strip() in ("[", "{") or (len(filled) == 1 and re.match(r"\s*\[\s*\{", top[0])):
        raise InputError(
            f"{name} is a JSON array, or JSON spread over several lines. Write one object a line: "
            "`jq -c '.[]'` makes that of an array, and `jq -c .` of indented objects."
        )
    # A table's rows may quote JSON, so only lines that begin as JSON count.
    objects = [line for line in filled if _JSON.match(line)]
    if objects and (_JSON.match(top[0]) or _mostly_json(top)):
        return "dsjson" if any(_DSJSON.search(line) for line in objects) else "jsonl"
    if top[0].lstrip().startswith("<"):
        raise InputError(f"{name} is HTML or XML, not a log. Export it as CSV or JSON Lines.")
    if vw_text.looks_like_vw(lines):
        return vw_text.vw_kind(lines, name)
    return "csv"


def _mostly_json(lines: list[str]) -> bool:
    whole = [line for line in map(str.strip, lines) if line[0] in "[{" and line[-1] in "]}"]
    return 3 * len(whole) >= len(lines)
