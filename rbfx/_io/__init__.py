"""Files: tables, meshes, pictures and saved models."""
