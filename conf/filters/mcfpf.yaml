mcfpf:
  class: MCFPF
