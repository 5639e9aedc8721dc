"""Where curvature comes from. How it is held and solved with is the job of `_linalg/`."""
