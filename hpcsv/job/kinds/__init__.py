"""One module for each `kind` of model in a job file."""
