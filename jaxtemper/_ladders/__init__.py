"""Ladders of inverse temperatures, always listed coldest first."""
