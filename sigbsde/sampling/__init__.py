"""Random numbers: normals, and importance sampling."""
