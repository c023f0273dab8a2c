"""From the draft that the rules filled to the flat model."""
