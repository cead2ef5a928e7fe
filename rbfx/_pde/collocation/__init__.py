"""The strong form."""
