import numpy as np
import pytest

from jaxel import BanditData
from jaxel.trials.codes import as_categories
from jaxel.trials.features import Covariate


@pytest.mark.parametrize("gaps", [0, 20, 1100])
def test_the_codes_of_a_few_sites_are_categories_however_many_are_missing(gaps):
    generator = np.random.default_rng(0)
    sites, actions = 1.0 * generator.integers(6, size=2000), generator.integers(2, size=2000)
    sites[:gaps] = np.nan
    data = BanditData(2 * actions, generator.random(2000), (0, 2))
    (found,) = as_categories({"site": Covariate.of(sites)}, data, actions).values()
    assert len(set(found.words[gaps:])) == 6
