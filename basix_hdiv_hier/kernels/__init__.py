"""Loops in C, compiled on first use for this processor. Nothing here knows meshes or forms."""
