"""Checks of single arguments, and the library's warnings and errors."""
