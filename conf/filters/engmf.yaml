engmf:
  class: EnGMF
