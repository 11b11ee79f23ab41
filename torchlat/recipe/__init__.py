"""Recipes: their keys, reading and checking them, and the parts that they name."""
