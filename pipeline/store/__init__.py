"""A study's results on disk: shards while it runs, gathered into results.nc when it ends.

The `out` folder of a study holds:

    config.yaml          Its settings in full, which run it again.
    study.json           Its layout, and the fingerprint that a resumed study must match.
    partial/*.npz        One shard for each finished task, while the study is unfinished.
    results.nc           All the results.
    spf-checksums.json   The checksum of each file that spf has written there.

Begin with `schema`, which lists the variables, and `folder`, which manages those files. `shard` and
`netcdf` write the two formats, and `reading` opens the results of any release. `differences` and
`inputs` decide whether a study may be resumed, `outputs` protects the user's own files, `locking`
keeps a second writer out, and `limits` checks that a study will fit. `stepwise` keeps the times of
compiled filters step by step, and `yaml_writer` writes the config.
"""

from pipeline.store.reading import open_results, study_folders

__all__ = ["open_results", "study_folders"]
