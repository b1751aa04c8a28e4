"""The clients' public methods, written once for both."""
