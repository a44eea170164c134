name: coordinated_turn
options: {}
