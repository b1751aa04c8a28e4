"""Preparing the process, before the commands are loaded. Whatever is here must be quick to import."""
