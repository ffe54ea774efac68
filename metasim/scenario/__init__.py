"""From a YAML file to a checked scenario and its cells."""
