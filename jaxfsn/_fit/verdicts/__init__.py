"""When a descent rests, and what its resting point is."""
