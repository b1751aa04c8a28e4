"""Programs that run on either build. They use only its public surface, and import nothing from `tests`."""
