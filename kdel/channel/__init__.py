"""Damage: what to do to a word, and doing it. It knows nothing of codes."""
