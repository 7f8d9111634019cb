"""Runge-Kutta steps, their size and their stages. Nothing here knows which equations."""
