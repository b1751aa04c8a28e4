"""A real node, checked call by call against a plain model of what the IDL promises."""
