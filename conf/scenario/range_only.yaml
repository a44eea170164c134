name: range_only
options: {}
tuning:
  spf1: &tuned {order: 6, scouts: 50}
  spf2: *tuned
  spf2_gpf: *tuned
  spf1_paper: *tuned
  spf2_paper: *tuned
  spf1_split: *tuned
  spf2_split: *tuned
