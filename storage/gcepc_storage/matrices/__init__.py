"""The lazy `Matrix`: what it knows of itself, and how people look at it."""
