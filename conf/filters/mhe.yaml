mhe:
  class: MHE
