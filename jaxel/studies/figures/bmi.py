"""The posteriors of the BMI application."""

from matplotlib.figure import Figure

from jaxel.display.plots.density import plot_density
from jaxel.display.plots.style import style
from jaxel.studies.figures.common import caption
from jaxel.studies.protocols import Arrays


@style()
def draw_bmi(found: Arrays, margin: float) -> Figure:
    """The new policy's value, and its gain over the trial's coin toss."""
    figure = Figure(figsize=(9, 3.4))
    left, right = figure.subplots(1, 2)
    (values, value_density), (gains, gain_density) = found["curves"]
    low, high = found["hpd_low"], found["hpd_high"]
    plot_density(
        values,
        value_density,
        label="Value of the new policy",
        shaded=(values >= low) & (values <= high),
        shade_label=f"95% HPD: ({low:.3f}, {high:.3f})",
        ax=left,
    )
    plot_density(
        gains,
        gain_density,
        label="Value of the new policy − value of the baseline",
        shaded=gains > margin,
        shade_label=f"P(difference > {margin:g}) = {found['p_absolute']:.3f}",
        ax=right,
    )
    return caption(figure, "Prior: flat")
