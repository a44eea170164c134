spf2:
  class: SPF2
