"""The stlcm command."""
