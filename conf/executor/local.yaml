# A private Ray on this machine.
name: local
workers: null  # null: one for each core
runs_per_task: null  # null: chosen from their measured cost
time_limit: null  # seconds for one filter on one realization
