"""Shapes with named boundaries."""
