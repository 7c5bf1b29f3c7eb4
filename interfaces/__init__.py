"""Nipype interfaces: files in, files out, no mathematics."""
