"""Slow, close ways to the likelihood's gradient, by which the engines are corrected and checked."""
