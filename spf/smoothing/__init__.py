"""From the filter's beliefs to the state given all the data. docs/smoothing.md has the method."""
