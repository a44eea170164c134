gpf:
  class: GPF
