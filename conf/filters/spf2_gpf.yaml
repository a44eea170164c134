# SPF-2, choosing at each step between the scout update and the GPF update.
spf2_gpf:
  class: SPF2
  switch: true
  _presentation: {label: SPF-2/GPF, colour: "#332288", marker: D}
