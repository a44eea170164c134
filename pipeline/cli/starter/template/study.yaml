# Run this with `spf run study.yaml`. The command line overrides any key:
#   spf run study.yaml particles=[100,1000] filters.spf2.order=4
#   spf run -m study.yaml scenario.options.range_std=0.1,1,10
scenario:
  path: problem.py
  options: {range_std: 1.0}  # the arguments of its scenario()
filters:  # `spf list` names them all
  spfx: {}
  spf2: {}
  bpf: {}
  ekf: {}
  mine: {path: my_filter.py}
  mine_wide: {base: mine, inflation: 1.5}  # the same filter with another setting
particles: 500
runs: 50
seed: 0
