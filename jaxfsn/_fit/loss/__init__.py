"""The ways of computing a loss: by rows, whole, or on a batch."""
