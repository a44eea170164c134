imm:
  class: IMM
