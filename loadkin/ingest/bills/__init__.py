"""Bills, daily readings and register readings: energy over a day or longer."""
