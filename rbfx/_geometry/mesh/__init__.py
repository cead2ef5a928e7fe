"""Simplices between the nodes."""
