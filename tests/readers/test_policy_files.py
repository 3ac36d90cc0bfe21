"""Policy files as programs write them give the right weights, or both readings are named."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxel import InputError, JaxelWarning

LOG = "a,click,p\n0,1,0.5\n1,0,0.25\n2,1,0.25\n"
EXPECTED = {(2, 1): 1, (0, 0): 1, (4, 1): 1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("1\n0\n1\n", ""),
        ("1,00\n0,00\n1,00\n", ""),
        ("target\n100%\n0,00\n\n1\n", ""),
        (",target\n0,1\n1,0\n2,1\n", ""),
        ("id,target\nx,1\ny,0\nz,1\n", "#target"),
        ("0,1,2\n1,0,0\n0.5,0,0.5\n0,0,1\n", ""),
        ("1,0,0\n0.5,0,0.5\n0,0,1\n", ""),
        ("Policy\n\n2;0;1\n0;1;0\n0,5;0,5;0\n1;0;0\n", ""),
        ('{"q": 1}\n{"q": 0}\n{"q": 1}\n', ""),
        (pd.DataFrame({"q": [1, 0, 1]}, index=[7, 2, 3]).to_parquet(), ""),
        ("1:0,0:1,2:0\n\n0:1,1:0,2:0 tag\n\n2:1,0:0,1:0\n\n", ""),
        ("# other target\n0.5 1\n0.5 0\n0.5 1\n# the end\n", "#target"),
    ],
    ids=range(12),
)
def test_a_policy_file(content, column, read, write, rows):
    path = write(content, "target.csv")
    log = read(LOG, policy=f"file:{path}{column}", action="a")
    assert rows(log) == EXPECTED
    assert log.data.names == ("target",)


def savetxt(values, **options):
    np.savetxt(text := io.StringIO(), values, **options)
    return text.getvalue()


def shuffled(frame):
    return frame.set_axis(np.arange(len(frame)) * 7 % 31)


WRITERS = {
    "savetxt": savetxt,
    "savetxt with commas": lambda values: savetxt(values, delimiter=",", fmt="%g"),
    "savetxt with a header": lambda values: savetxt(values, header="made by\nthe new model v2"),
    "pandas": lambda values: pd.DataFrame(values).to_csv(),
    "pandas, no header": lambda values: pd.DataFrame(values).to_csv(header=False),
    "pandas, no index": lambda values: pd.DataFrame(values).to_csv(index=False),
    "pandas, neither": lambda values: pd.DataFrame(values).to_csv(index=False, header=False),
    "pandas, named index": lambda values: pd.DataFrame(values).rename_axis("id").to_csv(),
    "pandas, shuffled index": lambda values: shuffled(pd.DataFrame(values)).to_csv(header=False),
    "pandas, in German": lambda values: pd.DataFrame(values).to_csv(sep=";", decimal=","),
}


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("form", ["table", "one-hot", "probability", "action"])
def test_what_numpy_and_pandas_write(form, size, writer, read, write, rows):
    logged, picked = np.arange(18) % size, np.arange(-1, 17) // 2 % size
    picked = np.roll(picked, -1) if form == "action" else picked
    table = np.eye(size, dtype=int)[picked]
    table = table / 2 + (np.eye(size)[picked - 1] + table) / 4 if form[0] in "tp" else table
    chances = table[np.arange(18), logged]
    path = write(WRITERS[writer]({"probability": chances, "action": picked}.get(form, table)), "q")
    frame = pd.DataFrame({"a": logged, "click": np.arange(18) / 18, "p": 1 / size, "new": chances})
    spec = f"action:file:{path}" if (form, size) == ("action", 2) else f"file:{path}"
    assert rows(read(frame, policy=spec, action="a")) == rows(read(frame))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    ["red\nred\nsea green\n", "pick\nred\nred\nsea green\n", ",0\n0,red\n1,red\n2,sea green\n"],
)
def test_actions_by_name(content, read, write, rows):
    log = "a,click,p\nred,1,0.5\nblue,0,0.25\nsea green,1,0.25\n"
    assert rows(read(log, policy=f"file:{write(content, 'q')}", action="a")) == EXPECTED


@pytest.mark.parametrize(("first", "repeats"), [(0, 1), (0, 100), (1, 100)])
def test_zeros_and_ones_have_two_readings(first, repeats, read, write, ips):
    log = (
        "a,click,p\n"
        + f"{first},1,0.5\n{first + 1},0,0.5\n{first},0,0.5\n{first + 1},0,0.5\n" * repeats
    )
    path = write("pick\n" + "0\n0\n1\n1\n" * repeats, "q")
    with pytest.raises(InputError, match=r"may hold chosen actions.*action:file:.*column:file:"):
        read(log, policy=f"file:{path}", action="a")
    as_given = read(log, policy=f"column:file:{path}", action="a")
    assert (ips(as_given), as_given.warnings) == (0, ())
    named = write(path.read_text().replace("pick", "new_prob"), "named")
    assert read(log, policy=f"file:{named}", action="a").warnings == ()
    if not first:
        assert ips(read(log, policy=f"action:file:{path}", action="a")) == 0.5


def test_a_first_line_that_only_the_count_can_tell(read, write, rows):
    policy = "file:" + str(write("1,0\n0.25,0.75\n0.25,0.75\n", "q"))
    log = read("a,click,p\n0,0,0.5\n1,1,0.5\n", policy=policy, action="a")
    assert (rows(log), log.warnings) == ({(1.5, 0): 1, (0.5, 1): 1}, ())
    policy = "file:" + str(write("0\n0\n2\n2\n", "q"))
    log = read(io.StringIO(LOG), policy=policy, action="a")
    assert rows(log) == EXPECTED
    assert "Line 1 ('0') was taken for the header" in log.assumptions[-1]

    class Pipe(io.StringIO):
        def seekable(self):
            return False

    with pytest.raises(InputError, match=r"one more than.*taken for a row. If it is a header"):
        read(Pipe(LOG), policy=policy, action="a")


@pytest.mark.usefixtures("any_block_size")
def test_a_policy_file_stays_in_step_past_skipped_rows(read, write, rows):
    events = [("" if index % 7 == 3 else index % 2, index / 100) for index in range(100)]
    text = "click,p\n" + "".join(f"{click},0.5\n\n" for click, _ in events)
    path = write("".join(f"{target}\n" for _, target in events), "q")
    with pytest.warns(JaxelWarning):
        log = read(text, policy=f"file:{path}", skip_bad_rows=True)
    assert rows(log) == {(2 * target, click): 1 for click, target in events if click != ""}


def test_a_gap_is_a_row(read, write, rows):
    path = write(pd.Series([1, np.nan, 1]).to_csv(index=False), "q")
    with pytest.raises(InputError, match=r"log, line 3: .*q, line 3 has a missing value"):
        read(LOG, policy=f"file:{path}")
    with pytest.warns(JaxelWarning):
        assert rows(read(LOG, policy=f"file:{path}", skip_bad_rows=True)) == {(2, 1): 1, (4, 1): 1}


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",\n,\n#\n", "is empty|names no column"),
        ("1\n0\n", "line 4: .*ends after 2 rows"),
        ("1\n0\n1\n1\n", "q, line 4: .*one more than the log's 3"),
        ("1\n7\n1\n", r"log, line 3: .*q, line 2 .*\[0, 1\].*action:file:"),
        ("[1 0 0]\n[0 1 0]\n[0 0 1]\n[0 0 1]\n", r"no number in \[0, 1\]"),
        ("0,1,2\n0.5,0.5,#DIV/0!\n1,0,0\n1,0,0\n", "q, line 2 .* under '2'"),
        ("0,1,2\n1,0,0\n1,1,0\n1,0,0\n", "adds up to 2"),
        ("1,2,3\n1,0,0\n1,0,0\n1,0,0\n", "action '0' has no column"),
        ("1,0\n1,0\n1,0\n", "action '2' has no column.*Name actions as the log"),
        ("0:0.5,2:0.5\n\n" * 3, "line 1: .*each action from 0"),
        (b"\x93NUMPY", "np.savetxt"),
    ],
)
def test_a_policy_file_that_does_not_fit(content, message, skip, read, write):
    with pytest.raises(InputError, match=message) as caught:
        read(LOG, policy=f"file:{write(content, 'q')}", action="a", skip_bad_rows=skip)
    assert "skip_bad_rows=" not in str(caught.value)


def test_columns_with_no_names_follow_the_logs_numbers(read, write, rows):
    policy = f"file:{write('0.25 0.25 0.5', 'q')}"
    assert rows(read("a,click,p\n3,1,0.5\n", policy=policy, action="a")) == {(1, 1): 1}
    with pytest.raises(InputError, match="counted from 0, counted from 1"):
        read("a,click,p\n2,1,0.5\n", policy=policy, action="a")


def test_plain_numbers_beside_a_vowpal_wabbit_log(read, write, ips):
    def value(numbers):
        log, policy = "1:-1:0.5 |a\n2:0:0.25 |a\n3:-1:0.25 |a\n", write("\n".join(numbers), "q")
        return ips(read(log, policy=f"file:{policy}", reward=None, propensity=None))

    assert value("133") == value("022") == 2
    assert value(["0 ", "", "1 ", " ", "1 ", "", "", ""]) == 2 / 3  # as vw -p spaces them
    with pytest.raises(InputError, match="counted from 1, but could be counted from 0"):
        value("122")
