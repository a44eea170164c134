name: long_bearings
options: {}
