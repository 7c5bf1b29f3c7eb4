"""Self-contained HTML reports: `figures` for each scan, `participant` and `group` for the pages."""
