"""The terms of induction and incompressible MHD, and the two solvers."""
