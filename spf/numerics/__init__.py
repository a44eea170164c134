"""Linear algebra, elementary functions, angles and Taylor polynomials."""
