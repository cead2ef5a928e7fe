"""Steady and time-dependent PDEs."""
