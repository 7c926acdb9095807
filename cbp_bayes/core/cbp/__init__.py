"""The paper's estimator: compromise weights, with alpha and tau chosen by SURE.

`core.risk` has the paper's formulas as they are printed. This folder minimises them quickly, for
one data set or for a bootstrap's thousands. Start at `fit`, which takes these steps:

1. `compression` reduces the areas to the weighted sums that `sums` defines.
2. `alpha` finds the best alpha at each tau.
3. `criteria` searches over tau, for the CBP and its rivals, and `two_taus` for its two variants.

The other modules apply it to further problems: `added_variance`, `general`, `population_mean` and
`oracle`.
"""
