"""Plain checked data: networks, demand, classes, counts, curves and results."""
