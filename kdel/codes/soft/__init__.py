"""The soft ladder: a code for random damage, whose promise is a measured failure rate. See docs/soft-ladder.md.

`rates` and `nearest` are light. The other modules load numpy, so this package imports none of them.
"""
