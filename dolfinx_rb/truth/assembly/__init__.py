"""The user's forms and parameters, their dofs, and assembly."""
