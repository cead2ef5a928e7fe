"""Nodes that fill a domain."""
