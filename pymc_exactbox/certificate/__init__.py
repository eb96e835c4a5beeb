"""Questions answered from boxes: mass, quantiles, modes, regions, draws and maxima."""
