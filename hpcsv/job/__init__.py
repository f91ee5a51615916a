"""From a job file to typed settings, models and finished stages."""
