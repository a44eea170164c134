name: bearings_only
options: {}
