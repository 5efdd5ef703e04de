"""Seeded small problems, whose rigorous bounds are compared with dense algebra.

Run `make hunt`, or `PYTHONPATH=tests python -m generator --help`. One seed fixes one problem.

    kinds/      the forms; add a function or a file there to add a kind of problem
    catalogue   which kind a seed gets
    grid        random meshes and materials
    case        a problem as its user would write it
    motions     ways to move its mesh
    recipe      random solvers, stability methods and ways to build a model
    assembly    dense matrices from plain DOLFINx
    dense       solutions and inf-sup constants in extended precision, with their uncertainty
    checks      the inequalities
    trial       one seed from start to outcome
    evolution   makes a steady case transient
    clock       the instants, inputs and initial state of a transient case
    history     a dense time loop, and the inequalities of a trajectory
    time_trial  the trial of a transient problem
    outcome     the verdicts
    worker      a process that runs trials
    runner      keeps the workers going through crashes and hangs
    report      the table of outcomes
"""
