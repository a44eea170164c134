name: volatility
options: {}
