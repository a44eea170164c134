etkf:
  class: ETKF
