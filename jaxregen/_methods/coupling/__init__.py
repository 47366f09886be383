"""What smoothed IPA and phantoms share: pairs of paths on common random numbers."""
