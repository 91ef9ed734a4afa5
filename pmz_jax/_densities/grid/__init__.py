"""The Fokker-Planck equation of one or two variables, by finite volumes."""
