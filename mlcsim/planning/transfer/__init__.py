"""Moving a plan to another machine, and showing the old beside the new."""
