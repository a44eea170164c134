iekf:
  class: IEKF
