"""Files as people save them give the answer of a clean one."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import sys
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from jaxel import InputError, JaxelError, JaxelWarning, read_log

BODY = "Orléans,1,0.25,0.5\nKöln,0,0.5,0.125\nOrléans,1,0.25,0.5\nYork,0,0.125,1\n" * 5
HEADER = "city,click,p,new\n"
CLEAN = HEADER + BODY
EXPECTED = {(2, 1): 10, (0.25, 0): 5, (8, 0): 5}
FRAME = pd.read_csv(io.StringIO(CLEAN))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
JSON_LINES = FRAME.to_json(orient="records", lines=True)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


TABLE = [list(FRAME.columns), *FRAME.to_numpy().tolist()]
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "bars and clock times": re.sub("(?m)^(?!city)\\w+", "12:30:01 ", CLEAN).replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned with spaces": FRAME.to_string(index=False),
    "spaces and quotes": FRAME.replace("York", "New York").to_csv(sep=" ", index=False),
    **{
        f"R's row names, with {mark!r}": FRAME.set_axis(FRAME.index.astype(str)).to_csv(
            sep=mark, index_label=False, quoting=csv.QUOTE_NONNUMERIC
        )
        for mark in " \t,"
    },
    "a title that names every column": "click by p and new\n" + CLEAN,
    "a space before a quote": CLEAN.replace("York", '"York, UK"')
    .replace("\n", "\nx, ")[:-3]
    .replace("city", "id, city"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": pd.read_csv(io.StringIO(GERMAN), sep=";").to_csv(index=False),
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "index column": FRAME.to_csv(),
    "byte-order mark": FRAME[["click", "p", "new"]].to_csv(index=False).encode("utf-8-sig"),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.replace("125,1", "125,1.000").rstrip(),
    "header spaces and case": " City , CLICK ,P,\u00a0New\n" + BODY,
    "header over two lines": '"home\ncity",click,p,new\n' + BODY,
    "spaces after commas": CLEAN.replace(",", ", "),
    "title rows": 'Clicks, "March\nExported;today\n\n' + CLEAN,
    "title with a column's name": "click\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("1\nO", "1\n\n,,,\n  \nO") + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + BODY.replace("\n", ",\n"),
    "true and false": CLEAN.replace("s,1,", "s,TRUE,").replace(",0,", ",false,"),
    "percent signs": CLEAN.replace("0.25", "25%").replace("0.125", "12.5 %"),
    "percent signs and commas": GERMAN.replace("0,125", "12,500\u00a0%"),
    "exponents": CLEAN.replace("0.125", "1.25E-01"),
    "line breaks in a text": CLEAN.replace("York", '"New\n\nYork ""NY"""'),
    "stray quotes": CLEAN.replace("York", '"New" York').replace("Köln", 'K"öln'),
    "JSON in a text": CLEAN.replace("York", '"{""_label_cost"": 1}"'),
    "a long text": CLEAN.replace("York", "y" * 140_000, 1),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "JSON Lines": JSON_LINES,
    "JSON Lines, loosely": JSON_LINES.replace('"click":1', '"Click ":true').replace(
        "0.25", '"25%"'
    ),
    "JSON Lines, UTF-16 and CRLF": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    "Parquet": FRAME.to_parquet(),
    "Parquet, other types": FRAME.astype({"click": bool, "p": "float32", "new": str}).to_parquet(),
    "Parquet, gzip": gzip.compress(FRAME.to_parquet()),
    "xlsx": workbook(log=TABLE),
    "xlsx with notes and titles": workbook(
        notes=[["Read me"]], log=[["Clicks"], [], *([None, *row] for row in TABLE), []]
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_answer(form, read, rows):
    log = read(FORMS[form])
    assert rows(log) == EXPECTED
    assert log.events == 20
    assert log.data.names == ("new",)


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.convert_dtypes().rename(columns={"city": 0, "click": "Click"}),
        FRAME.astype({"click": bool, "p": "category", "new": object}).iloc[::-1],
        pl.read_csv(io.StringIO(CLEAN)),
        pl.read_csv(io.StringIO(CLEAN)).lazy().cast({"p": pl.Decimal(6, 3)}),
        io.StringIO(CLEAN),
        io.BytesIO(FORMS["gzip"]),
        io.BytesIO(FORMS["xlsx"]),
    ],
    ids=lambda source: type(source).__name__,
)
def test_frames_and_streams(source, read, rows):
    assert rows(read(source)) == EXPECTED
    assert not isinstance(source, io.IOBase) or not source.closed


def test_a_stream_that_gives_a_few_bytes_at_a_time(read, rows):
    class Trickle(io.BytesIO):
        def read(self, size=-1):
            return super().read(1)

    assert rows(read(Trickle(FORMS["gzip"]))) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_names_outside_ascii(encoding, read):
    log = read(CLEAN.replace("new", "règle €").encode(encoding), policy="Règle €")
    assert log.data.names == ("Règle €",)


@pytest.mark.usefixtures("any_block_size")
def test_every_line_is_used_or_counted(read):
    text = "Report\n\n" + CLEAN + ",,,\n\ufeff" + CLEAN
    log = read(text)
    assert log.skipped == {"line above the header": 1, "empty line": 2, "repeated header": 1}
    assert 1 + log.events + sum(log.skipped.values()) == text.count("\n")


@pytest.mark.parametrize(
    ("text", "options", "events"),
    [
        ("click;p;n\n1;0,5;1.200\n", {}, 1200),
        ("click;p;n\n1;0,5;1,200\n", {}, 1.2),
        ("click;p;n\n1;0.5;1.200\n", {}, 1.2),
        ('click,p,n\n1,0.5,"1,200"\n', {}, 1200),
        ("click,p,n\n1,1,1.200\n", {}, 1.2),
        ("click;p;n\n1;1;1.234.567,5\n", {}, 1234567.5),
        ("click;p;n\n1;1;1\u202f200\n", {}, 1200),
        ("click;p;n\n1;1;1.200\n", {"decimal": ","}, 1200),
        ("click;p;n\n1;1,000;1,200\n", {"decimal": ","}, 1.2),
        ("click\tp\tn\n1\t1\t1,200\n", {"decimal": "."}, 1200),
    ],
)
def test_the_file_or_the_user_settles_a_thousands_mark(text, options, events, read):
    assert read(text, policy="logging", count="n", **options).events == events


@pytest.mark.parametrize(
    "text",
    [
        "click;p;n\n1;1;1.200\n",
        'click,p,n\n1,1,"1,200"\n',
        "click\tp\tn\n1\t0.5\t1,200\n1\t0,5\t1\n",
    ],
)
def test_an_ambiguous_number_is_never_guessed_or_skipped(text, read):
    with pytest.raises(InputError, match=r"line 2: .*'1[.,]200'.*decimal="):
        read(text, policy="logging", count="n", skip_bad_rows=True)


def test_numbers_in_any_locale_come_back_exactly(read):
    values = np.round(
        np.random.default_rng(0).normal(size=300) * 10.0 ** np.arange(-2, 8).repeat(30), 3
    )
    for thousands, point in [("", "."), (",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]:
        marks = str.maketrans({",": thousands, ".": point})
        text = "click;p\n" + "".join(f"{value:,.3f};1\n".translate(marks) for value in values)
        data = read(text, policy="logging", reward_range=(-1e9, 1e9)).data
        assert np.repeat(data.rewards, data.counts.astype(int)).tolist() == sorted(values)


def test_ambiguous_columns_and_sheets_are_named(read, rows):
    with pytest.raises(InputError, match="could be column 1 or 2"):
        read("Click,CLICK,p,new\n1,0,0.5,1\n")
    assert rows(read("P,click,p,new\n1,0,0.5,1\n")) == {(2, 0): 1}
    book = workbook(march=TABLE, april=TABLE[:2])
    with pytest.raises(InputError, match=r"'march', 'april'.*sheet="):
        read(book)
    assert read(book, sheet="April").events == 1


def test_a_json_field_that_first_appears_late_is_found(read, rows):
    text = '{"p": 0.5, "new": 1}\n' * 30_000 + json.dumps({"p": 0.5, "new": 1, "o": {"click": 1}})
    with pytest.warns(JaxelWarning, match="30,000 bad row"):
        assert rows(read(text, reward="o.click", skip_bad_rows=True)) == {(2, 1): 1}


def test_format_overrides_detection(read, rows):
    text = '{"_label_cost": -1, "click": 0, "p": 0.5, "new": 1}\n'
    with pytest.raises(InputError, match=r"dsjson.*format="):
        read(text)
    options = {"reward": "_label_cost", "reward_range": (-1, 0), "policy": ["logging", "new"]}
    with pytest.raises(InputError, match=r"named like a cost.*costs=True"):
        read(text, format="jsonl", **options)
    assert rows(read(text, format="JSONL")) == {(2, 0): 1}


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(JaxelError, match=r"jaxel\[xlsx\]"):
        read(FORMS["xlsx"])


@pytest.mark.parametrize("place", [2, 21])
@pytest.mark.parametrize("cell", ["#DIV/0!", "=1/2"])
def test_a_cell_that_a_workbook_could_not_compute_is_missing(cell, place, read):
    book = workbook(notes=[["=1"]], log=[*TABLE[:place], ["York", *[cell] * 3], *TABLE[place:]])
    with pytest.raises(InputError, match=f"row {place + 1}: .* is missing"):
        read(book)
    with pytest.warns(JaxelWarning, match="1 bad row"):
        assert read(book, skip_bad_rows=True).events == 20


def test_hidden_rows_are_read(read):
    book = openpyxl.load_workbook(io.BytesIO(FORMS["xlsx"]))
    book.active.row_dimensions[4].hidden = True
    book.save(file := io.BytesIO())
    assert read(file.getvalue()).events == 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("partitions", [["city"], ["click", "p"], ["click", "p", "new"]])
def test_a_parquet_folder(partitions, tmp_path, read, rows):
    FRAME.to_parquet(tmp_path, partition_cols=partitions)
    (tmp_path / "_SUCCESS").touch()
    assert rows(read(tmp_path)) == EXPECTED


def test_the_order_and_the_faults_of_a_parquet_folder(tmp_path, read, write, rows):
    policy = f"file:{write(FRAME.new.to_csv(), 'new')}"
    (folder := tmp_path / "parts").mkdir()
    for part in range(20):
        FRAME[part : part + 1].to_parquet(folder / f"part-{part}.parquet")
    assert rows(read(folder, policy=policy)) == EXPECTED
    FRAME.to_parquet(tmp_path / "cities", partition_cols=["city"])
    with pytest.raises(InputError, match=r"partitioned.*by order alone"):
        read(tmp_path / "cities", policy=policy)
    FRAME.assign(p=[0.5, 7] * 10).to_parquet(folder / "part-3.parquet")
    with pytest.raises(InputError, match=r"part-3\.parquet, row 1 "):
        read(folder)
    (folder / "more.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"is not readable Parquet.*more\.csv"):
        read(folder)
    (folder / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta"):
        read(folder)


def test_a_workbook_with_one_far_cell_is_refused(read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "click", 1
    book.save(file := io.BytesIO())
    with pytest.raises(InputError, match="limits for a workbook"):
        read(file.getvalue())


def test_memory_does_not_grow_with_repeated_rows(read, write, monkeypatch):
    monkeypatch.setattr("jaxel.readers.source.BLOCK_SIZE", 1 << 13)
    monkeypatch.setattr("jaxel.readers.checks.evidence.SAMPLE_ROWS", 6)

    def peak(repeats):
        path = write(HEADER + BODY * repeats)
        tracemalloc.start()
        try:
            assert read(path, assume="weights").events == 20 * repeats
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10_000) < 1.2 * peak(1000)


@pytest.mark.parametrize("mark", ".,")
def test_many_distinct_numbers_are_read_as_a_few_are(mark, read):
    values = np.random.default_rng(0).uniform(0, 5000, 2000).round(3)
    lines = [f"{value:.3f};1".replace(".", mark) for value in values]
    options = {"policy": "logging", "reward_range": (0, 5000)}
    assert read("\n".join(["click;p", *lines, ""]), **options).data.rewards.tolist() == sorted(
        values
    )
    with pytest.raises(InputError, match=r"line 2002: .*'1x'"):
        read("\n".join(["click;p", *lines, "1x;1"]), **options)


def test_a_word_in_another_encoding_far_below_the_head(read):
    text = ("a,click,p\n" + "x,1,0.5\ny,0,0.5\n" * 10_000 + "é,1,0.5\nè,0,0.5\n").encode("cp1252")
    assert len(read(text, policy="logging", by="a").segments) == 4


def test_a_misspelt_column_is_looked_for_in_the_header_and_not_in_a_title(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("My title\nclick,arm,day\n1,A,1\n0,B,1\n")
    with pytest.raises(InputError, match=r"line 2.*'click'"):
        read_log(path, reward="clik", propensity=0.5, policy="uniform:2")
