"""From the deformation that a user gives to the motion of the mesh, and whether that tangles."""
