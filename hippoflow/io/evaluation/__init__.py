"""Pairing results with tracings, and scoring them."""
