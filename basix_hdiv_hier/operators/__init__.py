"""Forms as a restriction, a basis and a pointwise function. Nothing here solves."""
