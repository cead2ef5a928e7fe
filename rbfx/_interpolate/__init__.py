"""Interpolation and smoothing of scattered data."""
