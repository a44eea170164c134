pfpf:
  class: PFPF
