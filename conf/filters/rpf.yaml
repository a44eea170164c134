rpf:
  class: RPF
