"""Random numbers: normals, Sobol points, Brownian bridges and importance sampling."""
