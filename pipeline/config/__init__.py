"""Turns a command line or a study file into checked settings, and those into objects.

1. `compose` merges the defaults in conf/, a `study_file` and the command line's `arguments` with
   Hydra, and expands a sweep into jobs. Begin there.
2. `keys` checks each job's keys and values, which gives a `schema.StudyConfig`.
3. `scenarios` builds its scenario, and `filters` a `recipe` for each of its filters.

`catalogue` lists the packaged configs, and `presentation` finds a filter's label and source.
`fingerprint` and `input_files` identify the code, values and files that went into a study, so that
it is not resumed after they have changed. `yaml_files` reads YAML, and `hydra_internals` holds
all that we use of Hydra's private names.
"""
