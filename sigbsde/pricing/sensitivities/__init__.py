"""The value's derivative in today's states, in each number of the model, and in the discount."""
