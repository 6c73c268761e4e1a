"""The `pluto` driver: AD936x boards through pyadi-iio."""
