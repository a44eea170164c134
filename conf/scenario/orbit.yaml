name: orbit
options: {}
tuning:
  spf1: &suited {order: 4}
  spf2: *suited
  spf2_gpf: *suited
  spf1_paper: *suited
  spf2_paper: *suited
