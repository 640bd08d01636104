"""I-ADCA for any DC program in a Hilbert space. Nothing here knows a PDE."""
