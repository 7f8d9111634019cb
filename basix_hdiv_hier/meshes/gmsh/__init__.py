"""Gmsh files, read with NumPy. Gmsh itself is not needed, and so cannot touch the process."""
