"""Reads the tables, arrays and columns in which users hold their data."""
