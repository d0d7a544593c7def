"""What makes some fits quicker than the general route through a model."""
