"""From files and data frames to checked, labelled inputs."""
