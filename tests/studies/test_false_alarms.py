"""The correct models on which `diagnose` is tried."""

import cbp_bayes as cb


def test_correct_models_are_seldom_flagged():
    kinds = ["log, estimated variances", "logit", "spatial, clustered sizes", "noisy covariate"]
    shares = cb.studies.false_alarms(kinds, replications=3, rng=1)
    assert shares.index.tolist() == kinds
    # Of these 36 tests at the 5% level, more than 6 flag in under 1 run in 500.
    assert 3 * shares[["agreement", "mean_trend", "spread_trend"]].to_numpy().sum() <= 6
