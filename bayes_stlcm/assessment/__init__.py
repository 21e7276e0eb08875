"""Statistics of a year, a month or a day, at places and over zones, from joint draws."""
