"""Choosing the shape parameter ε: rules, search and guard, features, networks and training."""
