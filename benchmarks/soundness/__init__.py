"""Random models whose scales differ inside one model, judged in exact arithmetic."""
