"""Tables, totals and measurements from a fit, and the simulator."""
