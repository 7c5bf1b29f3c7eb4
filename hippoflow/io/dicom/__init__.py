"""Turning a folder or zip of DICOM into scans, with nothing that says whose they are."""
