"""Reference elements. This layer needs NumPy, Basix and UFL alone."""
