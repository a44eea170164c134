# SPF-2, choosing at each step between the scout update and the GPF update.
spf2_gpf:
  class: SPF2
  switch: true
