import numpy as np
import pytest

import estimators
from estimators.scores import Scorer

TIME_S = np.arange(10_001.0)
REFERENCE = 0.8 - TIME_S / 20_000


def trace(error, std=np.nan):
    soc = (REFERENCE + error)[:, None]
    return estimators.Estimate(soc, np.full(soc.shape, std), np.full(soc.shape, 3.5))


def test_the_scores_of_an_error_that_grows_evenly_to_three_points():
    found = estimators.score(TIME_S, trace(0.03 * TIME_S / 10_000, 0.005), REFERENCE, np.full(10_001, 3.51), 0.6)
    assert found == pytest.approx(
        {
            "rmse_pct": np.sqrt(3),
            "mae_pct": 1.5,
            "max_pct": 3,
            "mean_std_pct": 0.5,
            "outside_3sigma_pct": 50,
            "k_est": 5 / 6 + 4 / 6 + 3 / 3 + 2 / 3,
            "k_drift": 3,  # 1.08 points an hour
            "k_res": 2,
            "k_trans": 5 * 0.2 / 0.8,
            "voltage_rmse_mv": 10,
            "voltage_mae_mv": 10,
        },
        rel=1e-3,
    )


def test_a_method_with_no_uncertainty_is_not_said_to_keep_within_it():
    found = estimators.score(TIME_S, trace(0.1), REFERENCE)
    assert np.isnan([found["mean_std_pct"], found["outside_3sigma_pct"]]).all()


def test_scoring_in_blocks_changes_nothing():
    whole, scorer = trace(0.05 * np.sin(TIME_S / 700), 0.01), Scorer(np.array([0.5]))
    whole.soc[:30], reference = np.nan, np.r_[REFERENCE[:-30], np.full(30, np.nan)]
    for rows in np.array_split(np.arange(len(TIME_S)), 977):
        scorer.add(TIME_S[rows], whole.soc[rows], whole.soc_std[rows], reference[rows, None])
    assert scorer.scores() == pytest.approx(estimators.score(TIME_S, whole, reference, initial_soc=0.5))


@pytest.mark.parametrize("lapse", [np.nan, 80.0])
def test_an_estimator_that_lapses_is_not_scored_on_its_good_samples(lapse):
    broken = trace(0.0)
    broken.soc[100:] = lapse
    assert np.isnan(estimators.score(TIME_S, broken, REFERENCE)["rmse_pct"])


def test_a_negative_std_has_no_score_but_its_soc_has():
    found = estimators.score(TIME_S, trace(0.01, -0.02), REFERENCE)
    assert np.isnan([found["mean_std_pct"], found["outside_3sigma_pct"]]).all()
    assert found["rmse_pct"] == pytest.approx(1)
