imm:
  class: IMM
  filter: ukf
