name: bimodal
options: {}
tuning:
  spf1: &suited {scouts: 20, branches: true, prior: mixture}
  spf2: *suited
  spf2_gpf: *suited
  spf1_paper: &published {scouts: 20, branches: true}
  spf2_paper: *published
