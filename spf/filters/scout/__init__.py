"""The Scout Particle Filter of Servadio (2024), arXiv 2408.10454."""
