"""The paper's BMI analysis, computed from its four counts."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxel._cache import enable_compilation_cache
from jaxel.bandits.data import BanditData
from jaxel.cli.outputs import checked_outputs
from jaxel.display.tables import Table
from jaxel.errors import InputError
from jaxel.inference import mle, posterior

_INTRODUCTION = """\
The BMI analysis of Ouyang, Gong and Bondell (JMLR 27, 2026), computed now.
210 patients got one of two diets at random (the baseline). Would a policy that picks the diet
from a patient's covariates (new) bring more of them a large drop in BMI?
"""
_CAVEAT = """
The data is generated to mimic a trial (bmiData in the R package iqLearn). As in the paper, the new
policy was fitted to these same rows, which flatters it."""


def bmi_data() -> BanditData:
    """The rows of iqLearn's bmiData, counted by the new policy's weight and the reward."""
    return BanditData(
        weights=[[1, 0], [1, 0], [1, 2], [1, 2]],
        rewards=[0, 1, 0, 1],
        counts=[65, 34, 40, 71],
        weight_bounds=[(1, 1), (0, 2)],
        names=["baseline", "new"],
    )


def demo(arguments: Namespace) -> None:
    outputs = checked_outputs({"--plot": None if arguments.no_plot else arguments.plot}, [])
    path = outputs.get("--plot")
    if path and path.suffix:
        from matplotlib.backend_bases import FigureCanvasBase

        formats = sorted(FigureCanvasBase.get_supported_filetypes())
        if path.suffix[1:].lower() not in formats:
            raise InputError(f"--plot {path} is not a picture. End it in one of {formats}.")
    enable_compilation_cache()
    run_demo(path)


def run_demo(plot_path: Path | None) -> None:
    """Print the analysis beside the paper's figures, and save its plot unless the path is None."""
    data = bmi_data()
    new = data.select("new")
    value, joint = posterior(new), posterior(data)
    difference = posterior(data, contrast=[-1, 1])
    relative = joint.probability_greater("new", "baseline", factor=1.2)
    rows = [
        ("Value of the new policy", [mle(new).value], "0.64"),
        ("95% HPD interval", list(value.hpd(0.95)), "(0.55, 0.72)"),
        ("P(new > 1.2 × baseline), joint", [relative], "0.92"),
        ("P(new - baseline > 0.10)", [1 - difference.cdf(0.10)], "0.92"),
    ]
    table = Table(
        ["quantity", "jaxel", "paper", "to more digits"],
        ([name, _rounded(found, 2), paper, _rounded(found, 4)] for name, found, paper in rows),
    )
    print(_INTRODUCTION, table, _CAVEAT, sep="\n", flush=True)
    if plot_path is not None:
        _save_plot(value, joint, difference, plot_path)
        print(f"\nSaved the plot to {plot_path}")


def _rounded(numbers: list[float], decimals: int) -> str:
    text = ", ".join(f"{number:.{decimals}f}" for number in numbers)
    return f"({text})" if len(numbers) > 1 else text


def _save_plot(value: Any, joint: Any, difference: Any, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    from jaxel.display.plots.style import save_figure, style

    with style():
        figure = Figure(figsize=(12.5, 4.7), layout=ConstrainedLayoutEngine(h_pad=0.12))
        left, middle, right = figure.subplots(1, 3)
        value.plot(ax=left)
        joint.plot(ax=middle, event=lambda baseline, new: new > 1.2 * baseline)
        difference.plot(ax=right, event=lambda gain: gain > 0.10)
        left.set_title("The new policy's value")
        # Put the joint plot's title on the marginal density that is drawn above it.
        middle.child_axes[0].set_title("new > 1.2 × baseline")
        right.set_title("new − baseline > 0.10")
        save_figure(figure, path)
