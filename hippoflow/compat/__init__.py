"""What only the promises of earlier releases keep: their names, arguments and stored results."""
