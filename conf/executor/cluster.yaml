# The Ray cluster at executor.address.
name: cluster
address: auto
runs_per_task: null
time_limit: null
