"""`vhetnet plan`: whether a HAPS helps a list of sites. It is a study with fixed cases, and their answer."""
