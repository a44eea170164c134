spf1:
  class: SPF1
