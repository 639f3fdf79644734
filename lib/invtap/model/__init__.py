"""Plain validated data: networks, demand, vehicle classes, counts and cost curves."""
