"""What every layer may use: array types, compiled loops, the clock, the machine and safe text."""
