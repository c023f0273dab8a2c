"""What sgs-admm runs when it may choose, and the choice."""
