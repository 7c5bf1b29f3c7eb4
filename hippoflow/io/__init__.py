"""Reading and writing: images, tables, BIDS input, libraries, derivatives."""
