"""What a compartmental model's equations imply: R0, equilibria, bifurcations and sensitivities."""
