"""The exact fit behind `minimize` and `glm.fit`."""
