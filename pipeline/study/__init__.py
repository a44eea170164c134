"""Drives a study from its checked config to its results.nc.

    study        Builds a `Study`: the scenario and filters, in a runner for workers.
    layout       Describes its results, and what a resumed study must have in common with it.
    scheduler    Cuts the missing work into tasks, hands them to an executor, and retries them.
    run          Locks the folder, runs the scheduler, saves each shard, and gathers them.

Begin with `run.run_all`.
"""
