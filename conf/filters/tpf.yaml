tpf:
  class: TPF
