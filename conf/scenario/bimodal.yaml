name: bimodal
options: {}
tuning:
  spf1: &tuned {scouts: 20, branches: true, prior: mixture}
  spf2: *tuned
  spf2_gpf: *tuned
  spf1_paper: &published {scouts: 20, branches: true}
  spf2_paper: *published
