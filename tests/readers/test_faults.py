"""Each fault is an error that gives its line, or is counted when the user asks to skip it."""

import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxel import InputError, JaxelWarning, read_log
from jaxel.readers.json_lines import MAX_DEPTH
from jaxel.readers.source import MAX_LINE

GOOD = "1,0.25,0.5\n" * 20
HEADER = "click,p,new\n"
RECORD = '{"click": 1, "p": 0.25, "new": 0.5}\n'

BAD_ROWS = [
    (",0.5,0.5", "missing reward", "reward .* is missing"),
    ("NaN,0.5,0.5", "missing reward", "reward .* is missing"),
    ("inf,0.5,0.5", "reward not a number", "'inf', not a finite number"),
    ("0_1,0.5,0.5", "reward not a number", "'0_1', not a finite number"),
    ("1,,0.5", "missing propensity", "propensity .* is missing"),
    ("1,0,0.5", "propensity outside (0, 1]", "is 0, outside"),
    ("1,-0.5,0.5", "propensity outside (0, 1]", "is -0.5, outside"),
    ("1,50,0.5", "propensity outside (0, 1]", "is 50, outside.*% sign"),
    ("1,#DIV/0!,0.5", "propensity not a number", "#DIV/0!"),
    ("1,0.5,3", "target probability outside [0, 1]", "action:COLUMN"),
    ("1,0.5", "wrong number of fields", "2 field"),
    ("1,0,5,0,5", "wrong number of fields", "decimal comma"),
    ("0,1,1,", "wrong number of fields", "4 field"),
]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(("row", "reason", "message"), BAD_ROWS)
def test_a_bad_row(row, reason, message, read, rows):
    text = f"Title\n{HEADER}{GOOD}\n{row}\n{GOOD}"
    with pytest.raises(InputError, match=f"line 24: .*{message}.*skip_bad_rows="):
        read(text)
    with pytest.warns(JaxelWarning, match="1 bad row.*line 24"):
        log = read(text, skip_bad_rows=True)
    assert rows(log) == {(2, 1): 40}
    assert log.skipped == {"line above the header": 1, "empty line": 1, reason: 1}
    assert len(log.warnings) == 1


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize(
    "text",
    [HEADER + GOOD + "1,0.2", HEADER + GOOD + '1,0.25,"0.', RECORD * 21 + RECORD[:-5]],
    ids=["csv", "inside quotes", "jsonl"],
)
def test_a_cut_off_last_line(text, read):
    with pytest.raises(InputError, match=r"line 22: .*cut off"):
        read(text)
    with pytest.warns(JaxelWarning):
        assert read(text, skip_bad_rows=True).skipped == {"cut-off last line": 1}


def test_a_cut_inside_the_last_number_is_doubted(read):
    with pytest.raises(InputError, match=r"line 22: .*cut off"):
        read(HEADER + GOOD + "1,0.25,0.")


def test_the_earliest_fault_is_reported_whatever_its_column(read):
    with pytest.raises(InputError, match="line 3: the target"):
        read(HEADER + "1,0.5,0.5\n1,0.5,x\nx,0.5,0.5\n7,0.5,0.5\n1\n")


@pytest.mark.usefixtures("any_block_size")
def test_line_numbers_count_the_lines_inside_quotes(read):
    with pytest.raises(InputError, match="line 32:"):
        read("note," + HEADER + '"a\nb\nc",1,0.5,0.5\n' * 10 + "d,1,0,0.5\n")


@pytest.mark.usefixtures("any_block_size")
def test_stray_quotes_cannot_swallow_rows_unseen(read):
    rest = "b,1,0.5,0.5\n" * 20
    with pytest.raises(InputError, match="line 2: a quote opens"):
        read("note," + HEADER + '"a,1,0.5,0.5\n' + rest, skip_bad_rows=True)
    with pytest.raises(InputError, match=r"line 2: .*other rows"):
        read("note," + HEADER + '"a,1,0.5,0.5\n' + rest + '5",1,0.5,0.5\n')


def test_what_would_be_passed_over_in_silence(read):
    with pytest.raises(InputError, match=r"line 1 and 19 more: .*above the header"):
        read(GOOD + HEADER + GOOD)
    with pytest.raises(InputError, match=r"line 22: .*same order"):
        read(HEADER + GOOD + "click,new,p\n" + GOOD, skip_bad_rows=True)
    with pytest.raises(InputError, match="line 2: 'p' is given twice"):
        read(RECORD + RECORD.replace("}", ', "p": 0.5}'))
    assert read(RECORD.replace("}", ', "x": {"p": 0.5}}')).events == 1
    with pytest.raises(InputError, match="count='Count'"):
        read("Count," + HEADER + "9,1,0.5,0.5\n")


def test_skipping_is_not_advised_where_most_rows_are_bad(read):
    with pytest.raises(InputError) as caught:
        read(HEADER + "1,50,0.5\n" * 3)
    assert "skip_bad_rows=" not in str(caught.value)


def test_a_totals_row_is_not_an_event(read):
    with pytest.raises(InputError, match=r"line 4: .*totals"):
        read("id," + HEADER + "a,1,0.25,0.5\nb,0,0.25,0.5\nTotal,1,0.5,1\n")


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("2,0.5,0.5", {}, r"2\.0, outside the range \[0, 1\].*reward_range="),
        ("-1,0.5,0.5", {"costs": True}, "cost is -1.*reward_range="),
        ("1,0.01,0.5", {"max_weight": 10}, r"50\.0, above max_weight=10"),
        ("1,1e-320,0.5", {}, "too small"),
    ],
)
def test_rows_that_break_an_assumption_are_never_skipped(row, options, message, read):
    with pytest.raises(InputError, match=f"line 22: .*{message}"):
        read(f"{HEADER}{GOOD}{row}\n", skip_bad_rows=True, **options)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"click": [1, 0, np.nan], "p": 0.5, "new": 1}),
        pd.DataFrame({"click": pd.array([True, False, None]), "p": 0.5, "new": 1}),
        pl.DataFrame({"click": [1, 0, None], "p": 0.5, "new": 1}),
        pd.DataFrame({"click": [1, 0, None], "p": 0.5, "new": 1}).to_parquet(),
    ],
    ids=["nan", "NA", "null", "parquet"],
)
def test_a_missing_value_in_a_frame_gives_its_row(frame, read):
    with pytest.raises(InputError, match=r"row 2 \(counting from 0\): the reward .* missing"):
        read(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no usable events"),
        ("clicks,p,new\n1,1,1\n", "no column 'click'.*Did you mean 'clicks'"),
        (",clicks,prob,pi\n0,1,1,1\n", "line 1: there is no column 'click'.*mean 'clicks'"),
        ("slate_id," + HEADER + "1,1,1,1\n", "slates"),
        ('{"click": [1, 0], "p": [0.5, 0.5], "new": 1}\n', "slates"),
        ("[\n" + RECORD + "]\n", "JSON array"),
        ("[" + RECORD.strip() + "]", "JSON array"),
        ("<html><table>", "HTML"),
        ("a," * 100_001, "limit of 100,000 columns"),
        (HEADER + "1,1,1." + " " * 500 + "x", "not a finite number"),
        (bytes(range(256)) * 4, "not text"),
        (b"PAR1 and no more", "Parquet.*cut off"),
        (b"PK\x03\x04 and no more", "xlsx.*cut off"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (gzip.compress((HEADER + GOOD).encode())[:-10], "compressed file that is cut off"),
        (HEADER + "1,1,0.5\n", "Every propensity in the log is 1"),
        ({"click": [1]}, "read_bandit_feedback"),
        (pd.DataFrame([[1, 1]], columns=["p", "p"]), "a name for each column"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_source_is_named(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content, skip_bad_rows=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": None}, "No policy"),
        ({"policy": "uniform"}, "uniform:K"),
        ({"policy": "uniform:0"}, "whole number"),
        ({"policy": "uniform:2.5"}, "whole number"),
        ({"policy": ["new", "new"]}, "Two policies"),
        ({"policy": 3}, "as text"),
        ({"policy": "action:new"}, "action="),
        ({"weight": "p"}, "weight= needs max_weight="),
        ({"reward": None}, "reward=.*columns are 'click', 'p', 'new'"),
        ({"propensity": None}, "propensity="),
        ({"max_weight": 0.5}, "max_weight="),
        ({"max_weight": np.nan}, "max_weight="),
        ({"reward_range": (1, 0)}, "reward_range="),
        ({"format": "sas"}, "one of csv"),
        ({"decimal": ";"}, "decimal="),
        ({"sheet": "a"}, "not a workbook"),
    ],
)
def test_a_wrong_option_is_named(options, message, read):
    with pytest.raises(InputError, match=message):
        read(HEADER + GOOD, **options)


def test_a_path_that_cannot_be_opened(read, tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot open"):
            read(path)


def test_errors_name_keywords_and_leave_the_users_text_alone(read):
    with pytest.raises(InputError, match=r"reward_range=\(LO, HI\).*reward_range='observed'"):
        read(HEADER + "2,0.5,0.5\n")
    with pytest.raises(InputError, match=r"is 'a --costs b'.*skip_bad_rows=True"):
        read(HEADER + "a --costs b,0.5,0.5\n")


@pytest.mark.parametrize("filler", [b"x", b"xxxxxxx" * 100 + b"\n"], ids=["line", "open quote"])
def test_an_endless_line_is_refused_at_the_limit(filler, monkeypatch):
    limit = MAX_LINE // 16
    monkeypatch.setattr("jaxel.readers.source.MAX_LINE", limit)
    monkeypatch.setattr("jaxel.readers.source.BLOCK_SIZE", limit // 16)

    class Endless(io.RawIOBase):
        given = 0

        def read(self, size):
            self.given += size
            start = b'click\n1\n"' if self.given == size else b""
            return (start + filler * (size // len(filler) + 1))[:size]

    with pytest.raises(InputError, match=r"line 3: .*longer than the limit"):
        read_log(stream := Endless(), reward="click", policy="logging", skip_bad_rows=True)
    assert stream.given < 2 * limit


def test_nesting_is_limited_but_brackets_in_text_are_free(read):
    def nested(depth):
        return RECORD.replace("}", f', "x": {"[" * (depth - 1)}{"]" * (depth - 1)}}}')

    assert read(nested(MAX_DEPTH)).events == 1
    assert read(RECORD.replace("}", ', "x": "\\\\\\"' + "[" * 999 + '"}')).events == 1
    for depth in (MAX_DEPTH + 1, 100_000):
        with pytest.raises(InputError, match=r"line 2: .*nested deeper"):
            read(RECORD + nested(depth), skip_bad_rows=True)
