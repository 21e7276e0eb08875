"""Draws from a posterior whose mode is known, and their diagnostics."""
