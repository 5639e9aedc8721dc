"""What every layer uses: the backends, pytrees, argument checks and display."""
