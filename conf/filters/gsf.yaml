gsf:
  class: GSF
