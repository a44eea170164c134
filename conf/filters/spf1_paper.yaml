# SPF-1 as published, with every repair switched off.
spf1_paper:
  class: SPF1
  fictitious: marginal
  fuse: false
  likelihood: polynomial
  propagation: taylor
  check_map: false
  match_moments: false
  _presentation: {label: SPF-1 as published, marker: x, dashes: "--"}
