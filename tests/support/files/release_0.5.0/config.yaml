particles:
- 10
runs: 3
seed: 0
data: null
out: /tmp/release_0.5.0
exact: true
bound: true
smooth: true
report: false
store:
  covariance: true
lost:
  quantile: null
  error: null
scenario:
  name: file
  path: /tmp/walk.py
  options: {}
filters:
  ekf:
    class: EKF
  bpf:
    class: BPF
    resampling: systematic
    resample_below: 1.0
executor:
  name: inline
  runs_per_task: null
  time_limit: null
