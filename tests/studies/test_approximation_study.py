import pytest

import jaxel
from jaxel.studies import ApproximationStudy, run_study


@pytest.mark.long
def test_the_study_ranks_the_methods_on_a_small_log(tmp_path):
    study = ApproximationStudy(policy_counts=[2], sizes=[14], effective_size=10_000)
    rows = run_study(study, tmp_path, 1, workers=1, show_progress=False).summary
    assert len(rows) == 6
    for family in ("distinct", "similar"):
        error = {row["method"]: row["error_cdf_max"] for row in rows if row["family"] == family}
        assert error["grid"] < 0.001
        assert error["draws"] < 0.015 < error["variational"]
    assert (tmp_path / "approximation.png").stat().st_size


@pytest.mark.parametrize(
    "settings",
    [{"policy_counts": [1]}, {"policy_counts": [17]}, {"policy_counts": 3}, {"sizes": []}],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(jaxel.InputError):
        ApproximationStudy(**settings)
