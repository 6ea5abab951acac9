"""Bringing rewards that come later back into assignment order."""
