"""SPF-X: scouts that know the prior and travel back through the dynamics. See docs/spfx.md."""
