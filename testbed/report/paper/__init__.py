"""`testbed plot`: any column against any other, in one style that fits a journal's column."""
