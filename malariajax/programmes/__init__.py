"""National malaria programmes: the model, its sites and tables, the fit, and the plan."""
