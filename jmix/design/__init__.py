"""Ranges, points and sensitivity designs: from a member's index to its inputs."""
