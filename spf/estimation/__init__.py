"""What several filters are built from."""
