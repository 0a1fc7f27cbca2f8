"""Users' meshes, scenario tables and random inputs."""
