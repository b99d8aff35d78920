"""What events add to the intensity of later ones, for every model that has a kernel."""
