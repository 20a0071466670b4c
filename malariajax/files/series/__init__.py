"""From a tidy table to measurements by site and period, for climate and cases alike."""
