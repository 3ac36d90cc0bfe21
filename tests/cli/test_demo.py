import re

from PIL import Image

from jaxel.cli.demo import run_demo


def test_demo_computes_the_papers_figures_and_saves_a_plot(tmp_path, capsys):
    run_demo(tmp_path / "bmi.png")
    lines = capsys.readouterr().out.splitlines()
    start = next(number for number, line in enumerate(lines) if line.startswith("---")) + 1
    _, computed, paper, _ = zip(
        *(re.split(" {2,}", line) for line in lines[start : start + 4]), strict=True
    )
    assert computed == paper == ("0.64", "(0.55, 0.72)", "0.92", "0.92")
    with Image.open(tmp_path / "bmi.png") as picture:
        assert picture.convert("L").getextrema() == (0, 255)
