"""From stored results to statistics, and from those to the verdict.

Begin with `verdict/`, which decides which filter to recommend. It rests on these modules:

    scores        what one run scores: errors, NEES, NIS, CRPS, coverage
    lost_runs     the error beyond which a run counts as lost
    scored        `ScoredStudy`: those scores for a whole study, gathered in one pass
    summary       the means, with their intervals, that make up summary.csv
    comparisons   the paired RMSE ratios that make up comparisons.csv
    intervals     bootstrap, binomial and χ² intervals
    sign_flip     the paired test

`crps`, `smoothed`, `geometry`, `batches` and `reductions` serve those. Results are read a few runs
at a time, so a study need not fit in memory.
"""
