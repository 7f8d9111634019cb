"""Krylov methods, factorisations, condensation and BDDC. Nothing here knows the physics."""
