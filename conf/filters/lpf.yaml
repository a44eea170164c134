lpf:
  class: LPF
