"""Nipype graphs built from a named workflow, and the means to run them."""
