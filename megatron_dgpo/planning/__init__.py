"""What a layout will cost, from config.json alone. Builds no model."""
