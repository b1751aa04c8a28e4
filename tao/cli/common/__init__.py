"""Options, prompts and output that commands share."""
