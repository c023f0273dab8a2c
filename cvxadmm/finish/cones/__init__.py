"""What the interior-point method needs to know of a cone: `base` says it, and a file each."""
