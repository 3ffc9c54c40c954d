"""Linear response: the Hxc kernel, the Sternheimer solver and the dielectric tensor."""
