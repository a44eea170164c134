particles:
- 10
runs: 3
seed: 0
data: null
out: unfinished
exact: true
bound: true
report: false
store:
  covariance: false
lost:
  quantile: 0.999999
  error: null
scenario:
  name: projectile
  options: {}
filters:
  bpf:
    class: BPF
    resampling: systematic
    resample_below: 1.0
  ekf:
    class: EKF
executor:
  name: inline
  runs_per_task: 1
  time_limit: null
