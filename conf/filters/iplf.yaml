iplf:
  class: IPLF
