name: range_only
options: {}
tuning:
  spf1: &suited {order: 6, scouts: 50}
  spf2: *suited
  spf2_gpf: *suited
  spf1_paper: *suited
  spf2_paper: *suited
