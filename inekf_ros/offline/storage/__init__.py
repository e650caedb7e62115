"""The file formats of bags, read so that a cut or damaged file gives all that it still holds."""
