# A private Ray on this machine.
name: local
workers: null  # null: one for each core
runs_per_task: null  # null: as many as take about a second
time_limit: null  # seconds for one filter on one realization
