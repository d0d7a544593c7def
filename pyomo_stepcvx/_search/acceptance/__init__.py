"""What the record does with a point that it is offered."""
