"""The Scout Particle Filter (Servadio, 2024, arXiv:2408.10454).

Scouts are draws of the sensor's noise, carried into the state space by the inverse of the sensor's
Taylor map. They show where the likelihood is, and the filter fits its proposal to them.

- `filter`: SPF-1 and SPF-2, step by step. Begin here.
- `inverse_map`: the sensor's Taylor map, made square and inverted.
- `scouts`: the scouts, drawn through that inverse.
- `proposal`: the proposal that is fitted to them.
- `branches`: scouting for a sensor with several inverses.
- `compiled`: SPF-2's steps inside the compiled loop.
- `splitting`: automatic domain splitting.
"""
