"""What every layer measures by: tolerances, scaling, feasibility, the gap, time and memory."""
