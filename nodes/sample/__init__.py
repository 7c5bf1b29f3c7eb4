"""Other images of the session, aligned to the scan and measured in the hippocampus."""
