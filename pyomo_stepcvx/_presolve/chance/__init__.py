"""What a budget on the released scenarios implies about their rows."""
