"""How names, numbers, dates and units are spelled."""
