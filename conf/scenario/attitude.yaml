name: attitude
options: {}
