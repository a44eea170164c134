enkf:
  class: EnKF
