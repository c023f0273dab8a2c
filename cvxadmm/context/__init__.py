"""What a run is given, and what it says of itself."""
