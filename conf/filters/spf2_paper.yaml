# SPF-2 as published, with every repair switched off.
spf2_paper:
  class: SPF2
  fictitious: marginal
  fuse: false
  likelihood: polynomial
  propagation: taylor
  check_map: false
  match_moments: false
  _presentation: {label: SPF-2 as published, marker: "+", dashes: "--"}
