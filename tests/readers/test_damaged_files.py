"""A damaged file ends in a result or a clear error: never in another exception or a hang."""

import faulthandler
import gzip
import io
import json
import os
import random
import warnings
import zipfile

import pandas as pd
import pytest

from jaxel import InputError, JaxelWarning, read_log

ROUNDS = int(os.environ.get("JAXEL_FUZZ_ROUNDS", 400))
FRAME = pd.DataFrame(
    {
        "a": ["x", "y, z", "x", "é"] * 3,
        "click": [1, 0, 0, 1] * 3,
        "p": [0.25, 0.5, 0.125, 0.5] * 3,
        "new": [0.5, 0.5, 1, 0] * 3,
        "pick": ["x"] * 12,
        "n": range(12),
    }
)
TABLE = {
    "reward": "click",
    "propensity": "p",
    "action": "a",
    "count": "n",
    "policy": ["logging", "new", "action:pick", "uniform:3"],
}
EVENT = {
    "_label_cost": -1,
    "_label_probability": 0.5,
    "_labelIndex": 1,
    "_original_label_cost": -1,
    "a": [2, 1],
    "c": {"_multi": [{"f": 1}, {"f": 2}]},
    "p": [0.5, 0.5],
    "pdrop": 0.25,
    "pick": 2,
}
CSV = FRAME.to_csv(index=False)
FRAME.to_excel(WORKBOOK := io.BytesIO(), index=False)
SAMPLES = {
    "csv": (CSV.encode(), TABLE),
    "semicolons": (FRAME.to_csv(sep=";", decimal=",").encode("cp1252"), TABLE),
    "utf-16": (CSV.encode("utf-16"), TABLE),
    "gzip": (gzip.compress(CSV.encode(), mtime=0), TABLE),
    "jsonl": (FRAME.to_json(orient="records", lines=True).encode(), TABLE),
    "parquet": (FRAME.to_parquet(), TABLE),
    "xlsx": (WORKBOOK.getvalue(), TABLE),
    "dsjson": ((json.dumps(EVENT) + "\n").encode() * 4, {"policy": ["uniform", "action:pick"]}),
    "json": (
        b'{"_label_Cost":-1,"_label_Probability":0.5,"_labelIndex":1,"_multi":[{},{}]}\n'
        b'{"_multi":[{"_label":"0:0:0.5"},{}]}\n{"_multi":[{},{"_label":{"Cost":0,"Probability":0.5}}]}\n',
        {"policy": "uniform"},
    ),
    "cb": (b"1:0:0.5 |f a\n1 2:-1:0.25 'tag |f b\n" * 4, {"policy": "uniform:2"}),
    "cb_adf": (b"shared |u\n|a\n0:-1:0.5 |b\n\n" * 4, {"policy": "uniform"}),
}
SCRAPS = [
    *(bytes([byte]) for byte in b"\"',;:|\t\n\r {}[]-.%e019\\\x00\xff"),
    *b"null true [] {} [[1,2]] [1,2] NaN -Infinity 1e999 1e-320 1e308 1,000 shared".split(),
    *(b'"x"', b"\n\n", b"9" * 400, b"9" * 5000, b"[" * 300, "²٣".encode(), b'"\\ud800"'),
]


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 1, 1, 3, 20])
        other = rng.randrange(len(content) + 1)
        patch = rng.choice([b"", rng.randbytes(stop - start), content[other : other + 30]])
        patch = rng.choice([patch, rng.choice(SCRAPS)])
        content = content[:start] + (b"" if rng.random() < 0.1 else patch + content[stop:])
    return content


def damaged_inside(content, rng):
    """Damage under a valid checksum, which reaches the workbook's parser."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        target = rng.choice([name for name in old.namelist() if "sheet" in name or "book" in name])
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == target else old.read(name))
    return file.getvalue()


@pytest.fixture(autouse=True)
def watchdog():
    """Ends the run with a traceback if a reader hangs, even inside a library."""
    faulthandler.dump_traceback_later(1.5 * ROUNDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def outcome(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JaxelWarning)
        try:
            log = read_log(source, **options)
        except InputError as error:
            assert 20 < len(str(error)) < 3000
            return None
    assert 0 < log.data.events <= log.events * (1 + 1e-12)
    return log


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_logs(name):
    content, options = SAMPLES[name]
    assert outcome(io.BytesIO(content), **options)
    rng, refused = random.Random(name), 0
    for turn in range(ROUNDS):
        damage = damaged_inside if name == "xlsx" and turn % 3 else damaged
        file = io.BytesIO(damage(content, rng))
        refused += not outcome(file, skip_bad_rows=turn % 2, **options)
    assert 0 < refused < ROUNDS


@pytest.mark.parametrize("table", [False, True])
def test_damaged_policy_files(table, write):
    rng = random.Random(0)
    log = write("a,click,p\n" + "1,1,0.5\n2,0,0.5\n" * 2 if table else SAMPLES["dsjson"][0])
    options = {"reward": "click", "propensity": "p", "action": "a"} if table else {}
    samples = [b"0.25\n" * 4, b"1;2\n" + b"0,5;0,5\n" * 4, b'{"1": 1, "2": 0}\n' * 4]
    samples += [b"1:0.75,0:0.25 tag\n\n" * 4, b"1\n\n0\n\n" * 2, b"0.500000 0.500000 \n" * 4]
    samples += [b"# 1 2\n" + b"5.0e-01 5.0e-01\n" * 4, b"0\n" + b"1\n2\n" * 2]
    samples += [b"0,1\n1,2\n2,2\n3,1\n", b",pick\n7,1\n3,2\n9,2\n1,1\n", b"0,1\n" * 4]
    results = []
    for turn in range(ROUNDS):
        path = write(damaged(rng.choice(samples), rng), "q")
        spec = rng.choice([*["file:{}"] * 5, "action:file:{}", "column:file:{}", "file:{}#1"])
        results.append(outcome(log, policy=spec.format(path), skip_bad_rows=turn % 2, **options))
    assert any(results) and not all(results)


@pytest.mark.parametrize("name", ["jsonl", "dsjson", "json"])
def test_any_value_in_any_field(name):
    content, options = SAMPLES[name]
    record = json.loads(content.splitlines()[0])
    values = [None, True, "", "x", "1,000", -1, 0, 10**400, 1e308, 1e-320, float("nan")]
    values += [[], [None], [[1]], [1, "x"], {}, {"_multi": 3}]
    results = [
        outcome(io.BytesIO(content + json.dumps({**record, key: value}).encode()), **options)
        for key in [*record, "_label"]
        for value in values
    ]
    assert any(results) and not all(results)


@pytest.mark.parametrize("name", ["jsonl", "dsjson", "cb"])
def test_no_line_goes_uncounted(name):
    content, options = SAMPLES[name]
    options, rng = {**options, "count": None}, random.Random(1)
    for _ in range(ROUNDS):
        text = damaged(content, rng)
        if log := outcome(io.BytesIO(text), skip_bad_rows=True, format=name, **options):
            assert log.events + sum(log.skipped.values()) == len(text.splitlines())
