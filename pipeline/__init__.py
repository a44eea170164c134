"""The Monte Carlo pipeline behind the `spf` command and `spf.study`. Everything here is private.

A study runs several filters on many realizations ("runs") of one scenario. It goes through these
packages:

    cli, api     The command line, or `spf.study`, asks for a study.
    config       Its settings are composed and checked, and become a scenario and filters.
    recording    A table of recorded measurements, if given, replaces the simulated ones.
    study        The scheduler, study/scheduler.py, cuts the missing work into tasks.
    executors    Each task is sent to a worker: this process, a private Ray, or a cluster.
    work         The worker simulates the task's runs, filters them, and returns a shard.
    store        Shards are saved as they arrive, and gathered into results.nc at the end.
    metrics      The stored results are scored, and the filters are ranked.
    report       The scores become tables, figures and a verdict.

`paper` reproduces the published studies, `extensions` holds what particular scenarios add, and
`system` serves them all. Begin with `pipeline.study.run.run_all`.

Four words recur. A *cell* is one filter at one particle count. A *task* is some cells on some
consecutive runs, and a *shard* holds its results. The *layout* is everything in results.nc but the
numbers.
"""
