"""The signal processing of frames that are sent once, back to back, with a cyclic prefix."""
