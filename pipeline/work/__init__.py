"""What a worker does with a task: simulate its runs, filter them, and score each estimate.

Begin with `runner`, which turns a `task` into a shard. `compiled_runs` simulates and filters many
runs at once where it can. For each other run, `filter_run` times the filter while `watcher` scores
its beliefs and `smoothing` smooths them. `nees` scores the estimates, and `baselines` computes the
exact posterior and the Cramér-Rao bound.
"""
