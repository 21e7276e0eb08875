"""Cokriging, neighbourhoods and conditional draws."""
