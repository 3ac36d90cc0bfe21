import numpy as np
import pytest
from scipy import optimize, special

from jaxel import InputError, JaxelWarning
from jaxel.simulation.logistic import fit_logistic


@pytest.mark.parametrize("seed", range(12))
def test_a_fit_solves_the_score_equations_in_any_units(seed):
    generator = np.random.default_rng(seed)
    rows, unit = generator.integers(40, 250), 10.0 ** generator.integers(-3, 4)
    features = generator.normal(3, 1, size=(rows, 1))
    outcomes = 1.0 * (generator.random(rows) < special.expit(features[:, 0] - 3))
    design = np.column_stack([np.ones(rows), features])
    root = optimize.root(lambda b: design.T @ (outcomes - special.expit(design @ b)), [0, 0]).x
    chances = special.expit(design @ root)

    fit = fit_logistic(features * unit, outcomes)
    scale = np.array([1, unit])
    assert not fit.separated
    np.testing.assert_allclose(fit.coefficients * scale, root, rtol=1e-5)
    np.testing.assert_allclose(
        fit.information / np.outer(scale, scale),
        design.T @ np.diag(chances * (1 - chances)) @ design,
        rtol=1e-5,
    )


@pytest.mark.parametrize("wins", [(0, 6), (0, 3), (6, 6)])
def test_separated_outcomes_get_firths_fit_and_a_warning(wins):
    # With one binary feature, Firth's penalty adds half a row to each cell of the table.
    outcomes = np.concatenate([np.arange(6) < count for count in wins]).astype(float)
    with pytest.warns(JaxelWarning, match="separate the rewards of arm 3"):
        fit = fit_logistic(np.repeat([0.0, 1.0], 6)[:, None], outcomes, "arm 3")
    np.testing.assert_allclose(
        special.expit(fit.coefficients.cumsum()), (np.array(wins) + 0.5) / 7, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("features", "outcomes", "message"),
    [
        ([], [], "cannot determine"),
        ([1.0], [1], "cannot determine"),
        ([2.0, 2.0, 2.0], [0, 1, 0], "cannot determine"),
        ([1.0, 2.0, np.nan], [0, 1, 0], "finite features"),
        ([1.0, 2.0, 3.0], [0, 5, 0], r"rewards in \[0, 1\]"),
    ],
)
def test_data_that_cannot_be_fitted_is_refused(features, outcomes, message):
    with pytest.raises(InputError, match=message):
        fit_logistic(np.array(features)[:, None], np.array(outcomes))
