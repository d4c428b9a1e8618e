"""The live page and the JSON routes behind it."""
