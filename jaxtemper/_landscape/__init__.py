"""What a target shows at points chosen by the host: widths, symmetries, rounding."""
