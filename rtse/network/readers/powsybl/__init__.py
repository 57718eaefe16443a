"""PSS/E and CGMES models, through PowSyBl. Each node of a node-breaker substation is a bus."""
