from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pytest

import jaxel
from jaxel.display.plots.density import plot_density
from jaxel.display.plots.forest import plot_forest
from jaxel.display.plots.joint import plot_joint
from jaxel.display.plots.pairs import plot_pairs
from jaxel.display.plots.style import offscreen_axes, save_figure
from jaxel.errors import InputError

X = np.linspace(-8, 8, 321)
BELL = np.exp(-(X**2) / 2)
NAME = r"_$\frac{$ <b>"


def density(ax):
    return plot_density(X, BELL, label=NAME, shaded=X > 1, shade_label=NAME, ax=ax)


def joint(ax, event=None):
    x, noise = np.meshgrid(X, X, indexing="ij")
    return plot_joint(
        *(x, x + noise, np.exp(-(x**2 + noise**2) / 2)),
        levels={0.95: 0.05},
        marginals=[(X, BELL), (X * np.sqrt(2), BELL)],
        labels=[NAME, "y"],
        shaded=event or noise > 0,
        shade_label=NAME,
        ax=ax,
    )


def forest(ax):
    return plot_forest([NAME, "b"], [1, 9], [0, 2], [3, 4], probabilities=[None, 0.25], ax=ax)


def pairs(ax):
    draws = np.random.default_rng(0).normal([0, 10, 20], size=(2000, 3))
    return plot_pairs(draws, [NAME, "b", "c"], ax=ax)


@pytest.mark.parametrize(("draw", "shown"), [(density, 2), (joint, 2), (forest, 1), (pairs, 1)])
def test_names_stay_text_and_settings_stay_as_they_were(draw, shown, tmp_path):
    before, ax = dict(mpl.rcParams), offscreen_axes()
    assert draw(ax) is ax
    with mpl.rc_context({"svg.fonttype": "none"}):
        save_figure(ax.figure, tmp_path / "plot.svg")
    assert list(ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()).count(NAME) == shown
    assert dict(mpl.rcParams) == before


def test_density_shades_the_mask_and_drops_unseen_tails():
    ax = density(offscreen_axes())
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert shaded.min() == X[X > 1].min()
    assert 3 < ax.get_xlim()[1] < 5


def test_two_densities_on_one_axes_can_be_told_apart():
    ax = plot_density(X, 2 * BELL, label="first", ax=offscreen_axes())
    plot_density(X + 1, BELL, label="second", ax=ax)
    assert len({line.get_color() for line in ax.lines}) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]
    assert ax.get_ylim()[1] > 2


def test_an_infinite_density_at_an_end_does_not_flatten_the_rest():
    x = np.geomspace(1e-12, 1, 500)
    assert 1 < plot_density(x, 0.5 / np.sqrt(x), label="x", ax=offscreen_axes()).get_ylim()[1] < 10


def test_contour_on_a_sheared_grid_is_the_ellipse():
    lines = joint(offscreen_axes()).collections[1]
    x, y = lines.get_paths()[0].vertices.T
    np.testing.assert_allclose(x**2 + (y - x) ** 2, -2 * np.log(0.05), rtol=2e-3)


def test_an_event_given_as_a_function_is_shaded_beyond_the_grid():
    region = joint(offscreen_axes(), lambda x, y: y > x).collections[-1].get_paths()[0]
    assert region.contains_points([(-3.4, 4.9), (0, 0.1), (0, -0.1)]).tolist() == [
        True,
        True,
        False,
    ]


def test_flat_density_fills_its_whole_region():
    x, y = np.meshgrid(X, X, indexing="ij")
    flat = np.ones_like(X)
    ax = plot_joint(
        *(x, y, np.ones_like(x)),
        levels={0.95: 1.0},
        marginals=[(X, flat)] * 2,
        labels="xy",
        ax=offscreen_axes(),
    )
    assert ax.collections[0].get_paths()[0].contains_point((7, -7))


def test_forest_puts_the_first_name_on_top():
    ax = forest(offscreen_axes())
    assert ax.yaxis_inverted()
    np.testing.assert_array_equal(
        ax.collections[0].get_segments(), [[[0, 0], [3, 0]], [[2, 1], [4, 1]]]
    )


def test_each_pair_has_its_own_panel():
    panels = pairs(offscreen_axes()).child_axes
    centres = [(np.mean(p.get_xlim()), np.mean(p.get_ylim())) for p in panels if p.collections]
    np.testing.assert_allclose(centres, [(0, 10), (0, 20), (10, 20)], atol=0.5)


def test_unknown_picture_format(tmp_path):
    with pytest.raises(InputError, match="no picture format is called 'xyz'"):
        save_figure(offscreen_axes().figure, tmp_path / "plot.xyz")


def test_labels_tell_two_posteriors_of_one_policy_apart():
    data = jaxel.BanditData([[1, 0], [1, 2], [1, 2]], [0, 0, 1], [(1, 1), (0, 2)], [20, 5, 15])
    ax = jaxel.posterior(data.select(1)).plot(label="flat")
    jaxel.posterior(data.select(1), prior=jaxel.beta_prior(9, 9)).plot(ax, label="firm")
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["flat", "firm"]
    assert jaxel.posterior(data, grid_size=100**2).plot(label="Both").get_title() == "Both"
