"""Guesses what a file holds, from its name and its first bytes."""
