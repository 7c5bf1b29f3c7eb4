"""What runs the graphs: Nipype plugins, status records and the work folder. See ``run.py``."""
