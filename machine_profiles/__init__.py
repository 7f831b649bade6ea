"""The Machine schema, and the profiles that ship with mlcsim."""
