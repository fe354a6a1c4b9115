"""Signal-to-noise ratios, Fisher errors and parameter shifts."""
