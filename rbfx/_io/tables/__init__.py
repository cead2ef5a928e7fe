"""Tables as people save them. Nothing here imports JAX, so a bad file is reported at once."""
