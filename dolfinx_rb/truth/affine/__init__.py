"""From UFL forms to affine terms, Σ θ_q(μ) × form_q."""
