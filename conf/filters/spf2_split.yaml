# SPF-2 with automatic domain splitting.
spf2_split:
  class: SPF2
  splitting: true
  _presentation: {label: SPF-2 with splitting, colour: "#332288", marker: P, dashes: "-."}
