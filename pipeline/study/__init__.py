"""Drives a study from its checked config to its results.nc.

    design       Makes the config into objects, and says which runs and values each cell has.
    study        Builds a `Study` from that: the scenario and filters, in a runner for workers.
    layout       Describes its results, and what a resumed study must have in common with it.
    scheduler    Cuts the missing work into tasks, hands them to an executor, and retries them.
    tuning       Chooses the values that a filter is to have tuned.
    race         Plans the next round of runs=auto or particles=auto.
    rounds       Tunes, runs the scheduler, saves each shard and gathers them, round after round.
    run          Checks several studies, locks their folders, and runs each.

Begin with `run.run_all`.
"""
