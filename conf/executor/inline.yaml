# This process, without Ray, for debuggers.
name: inline
runs_per_task: null
time_limit: null
