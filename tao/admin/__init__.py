"""What operators ask of a cluster, apart from how the command line shows it."""
