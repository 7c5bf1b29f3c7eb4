"""What a volume means for one person: their age, the level of the curves, and their centiles."""
