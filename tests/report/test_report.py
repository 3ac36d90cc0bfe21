import base64
import json
import os
import re
import shutil
import subprocess
from html import unescape
from xml.etree import ElementTree

import pytest

from jaxel import BanditData, InputError
from jaxel.readers.log import Log
from jaxel.report import write_report

NAMES = ("</td><script>document.title=1</script>", r'"><img src=x> $\frac{$ 政策 {{7*7}}')
COMMAND = "jaxel evaluate '</pre><b>log.csv'"
# The report allows no script, so a page beside it loads it in a frame and looks inside.
INSPECTOR = """<!DOCTYPE html><pre id="found"></pre>
<iframe src="report.html" width="400" height="800" onload="
const page = this.contentDocument, all = (query) => [...page.querySelectorAll(query)];
document.getElementById('found').textContent = JSON.stringify({
  title: page.title,
  sections: all('section').map((section) => section.id),
  cells: all('td').map((cell) => cell.textContent),
  answer: all('.answer').map((item) => item.innerText).join(' '),
  warnings: all('#answer #warnings li').map((item) => item.textContent),
  command: page.querySelector('pre').textContent,
  strays: all('script, link, iframe, b, img:not(figure > img)').length,
  widths: all('img').map((image) => image.naturalWidth),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
})"></iframe>"""


@pytest.fixture(scope="module")
def evaluation(short_of_weight, evaluate_quietly):
    old = short_of_weight
    data = BanditData(old.weights, old.rewards, old.weight_bounds, old.counts, NAMES)
    log = Log(data, data.events, {"<b>why": 1}, False, ("<b>so",), ("<b>But",), "</title><b>\udc80")
    return evaluate_quietly(log, sensitivity=True)


@pytest.fixture(scope="module")
def report(evaluation, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(evaluation, path, COMMAND)
    return path


def test_the_page_needs_nothing_else_and_names_stay_text_in_its_plots(report):
    page = report.read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 6
    labels = []
    for source in sources:
        kind, content = source.split(",")
        assert kind == "data:image/svg+xml;base64"
        labels += ElementTree.fromstring(base64.b64decode(content)).itertext()
    assert set(NAMES) <= set(labels)


def test_in_a_browser(report, evaluation, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    inspector = report.with_name("inspector.html")
    inspector.write_text(INSPECTOR)
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"),
        f"--user-data-dir={tmp_path}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", inspector.as_uri()],
        capture_output=True,
        check=True,
        encoding="utf-8",
        timeout=300,
    ).stdout
    found = json.loads(unescape(re.search(r'<pre id="found">(.*?)</pre>', dom, re.S)[1]))
    assert found["sections"] == [
        *("answer", "plots", "diagnostics", "sensitivity", "assumptions", "command")
    ]
    assert (
        f"probability {evaluation.to_dict()['comparisons'][0]['p_better']:.3f}" in found["answer"]
    )
    assert found["answer"].startswith("Undecided")
    # A warning keeps all but what has been said before it.
    for shown, whole in zip(found["warnings"], evaluation.warnings, strict=True):
        first, *rest = whole.split(". ")
        assert shown.startswith(first)
        assert all(part in " ".join([found["answer"], *found["warnings"]]) for part in rest)
    assert found["warnings"]
    assert set(NAMES) <= set(found["cells"])
    assert (found["title"], found["command"]) == (r"Policy evaluation: title><b>\udc80", COMMAND)
    assert found["strays"] == found["overflow"] == 0
    assert len(found["widths"]) == 6
    assert min(found["widths"]) > 0


def test_bad_arguments(evaluation, tmp_path):
    with pytest.raises(InputError, match="Could not write"):
        write_report(evaluation, tmp_path / "absent" / "report.html")
    with pytest.raises(InputError, match=r"jaxel\.evaluate"):
        write_report(evaluation.to_dict(), tmp_path / "report.html")
