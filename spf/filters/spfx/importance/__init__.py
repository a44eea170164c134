"""Importance sampling of a window's posterior. Begin with step.py, and then sampling.py.

Each scout leaves a Student-t (student.py) that follows the posterior near it (local_proposals.py).
Their weighted sum is the proposal (mixture_proposal.py).
"""
