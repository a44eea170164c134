bpf:
  class: BPF
