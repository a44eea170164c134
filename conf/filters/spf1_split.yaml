# SPF-1 with automatic domain splitting.
spf1_split:
  class: SPF1
  splitting: true
  _presentation: {label: SPF-1 with splitting, colour: "#44AA99", marker: X, dashes: "-."}
