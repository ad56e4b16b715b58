"""Other libraries' models as targets."""
