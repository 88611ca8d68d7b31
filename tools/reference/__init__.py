"""Writes docs/reference.md: the prose of `page.md.jinja`, with tables that are read from the code.

A scenario key or a stored field is described by the docstring under it, and a flag by its help. Only a docstring's
first paragraph is shown. If that ends in "Default: ...", those words stand in for the declared default.
"""
