"""A lane's step with its tangents, scores and controls."""
