"""Scenario and study files that ship with mlcsim, with their small inputs."""
