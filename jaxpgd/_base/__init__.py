"""Modules as pytrees, the flat layout of a variable, and the kinds of parameter."""
