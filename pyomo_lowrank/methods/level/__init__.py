"""The level method: cover the levels with spans, and bound each from the multipliers at its ends."""
