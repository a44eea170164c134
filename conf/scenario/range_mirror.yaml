name: range_mirror
options: {}
