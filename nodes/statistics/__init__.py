"""Statistics of a study: arrays with one value for each scan or participant in, estimates out."""
