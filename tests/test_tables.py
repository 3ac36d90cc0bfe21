import sys

import numpy as np
import pytest

from jaxel.errors import JaxelError
from jaxel.tables import Notes, Probability, Table, format_cell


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
