"""Running a function of one scenario on a whole batch, on either back end."""
