"""What a worker does with a task: simulate its runs, filter them, and score each estimate.

Begin with `runner`, which turns a `task` into a shard. For each run of each filter it calls
`filter_run`, which times the filter while `watcher` scores its beliefs and `smoothing` smooths
them. `scoring` computes the NEES, and `baselines` the exact posterior and the Cramér-Rao bound.
"""
