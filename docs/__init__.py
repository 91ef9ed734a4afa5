"""The manual. `python -m docs` runs its examples and builds the site."""
