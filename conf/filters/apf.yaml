apf:
  class: APF
