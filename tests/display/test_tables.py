import re
import sys

import numpy as np
import pytest

import jaxel
from jaxel.display.tables import Notes, Probability, Table, format_cell
from jaxel.errors import JaxelError


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        (0.639639, "0.6396"),
        (np.float64(-0.0), "0"),
        (1234567, "1234567"),
        (9999.7, "10000"),
        (3.2e-7, "3.2e-07"),
        (None, "-"),
        ((0.5000101, 0.5000502), "(0.5000101, 0.5000502)"),
        ((0.25, 0.25), "(0.25, 0.25)"),
        ((1000.25, 1000.25), "(1000.25, 1000.25)"),
        ((0.0, float("inf")), "(0, inf)"),
        (Probability(1.0), "> 0.999"),
        (Probability(1e-17), "< 0.001"),
        (Probability(0.5), "0.500"),
        ("a\x1b[2J\nb\udc80", r"a\x1b[2J\nb\udc80"),
    ],
)
def test_cells(cell, text):
    assert format_cell(cell) == text


def test_columns_line_up_with_wide_letters():
    table = Table(["name", "x"], [["政策", 1], ["ab", 22]], "Title")
    assert str(table).splitlines() == ["Title", "name   x", "----  --", "政策   1", "ab    22"]


def test_html_keeps_text_as_text():
    name = "<u>&"
    for html in (Table([name], [[name]], name)._repr_html_(), Notes("<i>", [name])._repr_html_()):
        assert name not in html
        assert "<i>" not in html
        assert "&lt;u&gt;&amp;" in html


def test_frame_is_unrounded_and_splits_intervals():
    frame = Table(["name", "hpd"], [["a", (1 / 3, 0.5)], ["b", None]]).to_frame()
    assert list(frame.columns) == ["name", "hpd low", "hpd high"]
    assert frame["hpd low"][0] == 1 / 3
    assert np.isnan(frame["hpd high"][1])


def test_a_missing_package_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(JaxelError, match=r"jaxel\[frames\]"):
        Table(["a"], [[1]]).to_frame()


def test_ragged_rows_are_refused():
    with pytest.raises(ValueError, match="one cell for each"):
        Table(["a", "b"], [[1]])


def test_a_row_has_the_digits_of_its_narrowest_interval():
    table = Table(["mean", "hpd"], [[1000.30392, (1000.2171, 1000.3932)], [0.30392, (0.2, 0.4)]])
    for shown in (str(table), table._repr_html_()):
        assert {"1000.3", "1000.22", "0.3039"} <= set(re.findall(r"[\d.]+", shown))


@pytest.mark.parametrize("start", [1000, 10**6, -(10**7)])
def test_every_result_shows_what_lies_past_a_large_offset(start, tmp_path):
    data = jaxel.BanditData([1, 1], [start, start + 1], (1, 1), [70, 30], "p", (start, start + 1))
    posterior, wilks = jaxel.posterior(data), jaxel.wilks_interval(data)
    result = jaxel.evaluate(data)
    jaxel.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    ends, mean = list(posterior.hpd()), start + 31 / 102
    for shown, expected in [
        (data, data.reward_range),
        (jaxel.mle(data), [start + 0.3]),
        (wilks, wilks),
        (posterior.hpd(), ends),
        (posterior, [mean, *ends]),
        (result, [mean, *ends, *wilks, *data.reward_range]),
        (page, [mean, *ends, *wilks]),
        (jaxel.sensitivity(data, max_weights=[], priors=[]), [mean, *ends]),
    ]:
        printed = np.array(re.findall(r"(?<![\w.])-?\d+\.?\d*", str(shown)), dtype=float)
        assert abs(printed[:, None] - list(expected)).min(axis=0).max() <= 0.005, str(shown)[:999]
