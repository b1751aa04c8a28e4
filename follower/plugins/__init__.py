"""Running the enabled plugins, apart from the node's event loop."""
